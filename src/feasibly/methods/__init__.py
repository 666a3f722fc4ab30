"""Step rules. Any of them works with any set on any backend."""

from feasibly.methods.blocks import Blocks
from feasibly.methods.cut_memory import CutMemory
from feasibly.methods.nonmonotone import NonMonotone
from feasibly.methods.parallel import Parallel
from feasibly.methods.quasi_newton import LeastSquares, QuasiNewton
from feasibly.methods.randomized import Randomized
from feasibly.methods.sequential import ART3Plus, Cyclic, StringAveraging
from feasibly.methods.simultaneous import DROP, SART, Cimmino
from feasibly.methods.superiorized import Superiorized

__all__ = [
    "DROP",
    "SART",
    "ART3Plus",
    "Blocks",
    "Cimmino",
    "CutMemory",
    "Cyclic",
    "LeastSquares",
    "NonMonotone",
    "Parallel",
    "QuasiNewton",
    "Randomized",
    "StringAveraging",
    "Superiorized",
]
