"""Look up the stand-in's names, and calls recorded on it, in the real CuPy. It prints what does not fit.

Run it as a module, with the path of the record.
"""

import ast
import importlib.util
import inspect
import json
import re
import sys
from pathlib import Path

import cupy
import cupyx.scipy.fft
import cupyx.scipy.sparse

from cuda_checks import ROOT
from cuda_checks.standin import arrays, namespace, sparse

# Importing it loads cuSPARSE, which need not be installed.
_ONLY_FOUND = "cupyx.cusparse"
# Modules that never run on CuPy, and names that the backend adds.
_NOT_FOR_CUPY = ("jax_backend.py", "torch_backend.py", "numpy_backend.py")
_ADDED = {"cupy.linalg.svdvals", "cupy.cumulative_sum"}


def look_up(name):
    first, *rest = name.split(".")
    value = {"cupy": cupy, "cupyx": cupyx}[first]
    for part in rest:
        value = getattr(value, part)
    return value


def exists(name):
    try:
        return importlib.util.find_spec(name) is not None if name == _ONLY_FOUND else (look_up(name), True)[1]
    except AttributeError:
        return False


def signature(function):
    """Compiled functions state theirs only in the docstring's first line, with C types."""
    stated = re.match(r"[\w.]+\((.*)\)", function.__doc__ or "")
    if inspect.isfunction(function) or not stated:
        return inspect.signature(function)
    listed = stated[1]
    untyped = ", ".join(re.sub(r"^[\w.]+ (?=\w)", "", parameter) for parameter in listed.split(", "))
    listing = re.sub(r"=[^,]+", "=None", untyped)
    return inspect.signature(eval(f"lambda {listing}: None"))


def accepts(name, count, keywords):
    function = look_up(name)
    if isinstance(function, cupy.ufunc):
        return count == function.nin and set(keywords) <= {"dtype", "out"}
    wanted = signature(function)
    try:
        wanted.bind(*[None] * count, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def offered():
    """Every name that the stand-in has."""
    for module_name, module in namespace.modules().items():
        yield from (f"{module_name}.{name}" for name in vars(module) if name[0] != "_")
    classes = {
        "cupy.ndarray": arrays.ndarray,
        "cupy.cuda.Device": arrays.Device,
        "cupyx.scipy.sparse.csr_matrix": sparse.csr_matrix,
    }
    for class_name, cls in classes.items():
        yield from (f"{class_name}.{name}" for name in vars(cls) if name[0] != "_" or name.endswith("__"))


def written():
    """Every `xp.name` in the source, which covers branches that no test reaches."""
    for path in (ROOT / "src").rglob("*.py"):
        for node in () if path.name in _NOT_FOR_CUPY else ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and (found := re.search(r"\bxp((\.[a-zA-Z]\w*)+)$", ast.unparse(node))):
                yield f"cupy{found[1]}"


def misfits(calls):
    # CuPy falls back on `a = a @ b` for the one, and the rest are Python's own bookkeeping.
    unneeded = ("__imatmul__", "__dict__", "__weakref__", "__firstlineno__", "__static_attributes__")
    names = {name for name in (*offered(), *written()) if not name.endswith(unneeded)} - _ADDED
    yield from (f"{name} does not exist" for name in sorted(names) if not exists(name))
    yield from (f"{call} does not fit" for call in calls if not accepts(*call))


if __name__ == "__main__":
    print(json.dumps(list(misfits(json.loads(Path(sys.argv[1]).read_text())))))
