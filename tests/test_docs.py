"""The examples in the README and the docs run as written."""

import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from feasibly.cli import _commands

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path.read_text() for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples(name, tmp_path):
    source = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL))
    for package in ("jax", "mpi4py", "torch"):
        if package in source and importlib.util.find_spec(package) is None:
            pytest.skip(f"needs {package}")
    done = subprocess.run([sys.executable, "-c", source], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "line", sorted({line for text in PAGES.values() for line in re.findall(r"^feasibly .*", text, re.M)})
)
def test_command_lines_parse(line):
    _, name, *arguments = shlex.split(line, comments=True)
    assert _commands.commands[name].make_context(name, arguments).args == []
