"""Find a point in the intersection of many convex sets by parallel projections."""

from feasibly import imaging, methods, operators, sets
from feasibly.backends.base import BackendError
from feasibly.certificate import Certificate
from feasibly.result import History, Progress, Result, Status
from feasibly.solve import project, solve

__all__ = [
    "BackendError",
    "Certificate",
    "History",
    "Progress",
    "Result",
    "Status",
    "imaging",
    "methods",
    "operators",
    "project",
    "sets",
    "solve",
]
