"""All that can be checked of the CuPy path without a GPU."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_python(*arguments, **variables):
    """Run Python in a new process that can import this package, and return what it prints."""
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, "CUPY_PYLOPS": "0", **variables}
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"exit status {done.returncode}\n{done.stdout[-6000:]}\n{done.stderr[-6000:]}"
    return done.stdout


def require_compiler():
    if shutil.which("g++") is None or sys.platform != "linux":
        import pytest

        pytest.skip("the stand-in for CuPy builds its kernels with g++ on Linux")


def run_on_standin(script: str, **variables: str) -> str:
    """Run Python source in a new process whose `cupy` is the stand-in, and return what it prints.

    The source may be indented. Keywords are set in its environment. The calling test is skipped without g++.
    """
    require_compiler()
    runner = "import sys, textwrap, cuda_checks.standin as s; s.install(); exec(textwrap.dedent(sys.argv.pop()))"
    return run_python("-c", runner, script, **variables)
