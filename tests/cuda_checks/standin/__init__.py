"""A strict stand-in for CuPy that computes on the CPU. It shows what our code asks of a device, not what one does."""

import atexit
import json
import os
import sys
from pathlib import Path

from cuda_checks.standin import ledger, namespace

#: Set this variable to a path, to have the calls that were made written there at exit.
RECORD = "STANDIN_RECORD"


def install():
    """Make `import cupy` and `import cupyx` give the stand-in, for the rest of this process."""
    if "cupy" in sys.modules:
        raise RuntimeError("cupy is imported already: install the stand-in first, in a process of its own")
    os.environ.setdefault("CUPY_CACHE_DIR", str(Path(__file__).parent / "__pycache__"))
    sys.modules.update(namespace.modules())
    if path := os.environ.pop(RECORD, None):
        atexit.register(lambda: Path(path).write_text(json.dumps(sorted(ledger.calls))))
