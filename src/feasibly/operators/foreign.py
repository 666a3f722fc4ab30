"""Other libraries' linear operators, and turning any `A` into an operator."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.core.nodes import attach
from feasibly.operators.base import Operator, parts_of
from feasibly.operators.dense import Dense
from feasibly.operators.dot_test import DotTest, random_array
from feasibly.operators.sparse import Sparse


def as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    if hasattr(A, "tocsr") and hasattr(A, "nnz"):
        return Sparse(A)
    if type(A).__module__.startswith("jax.experimental.sparse") and hasattr(A, "n_batch"):
        from feasibly.backends.jax_backend import as_scipy

        return Sparse(as_scipy(A))
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return Foreign(A)
    return Dense(A)


def holds_foreign(operator: Operator) -> bool:
    """Whether it runs the user's code."""
    return any(part._opaque for part in parts_of(operator))


class Foreign(Operator):
    """A SciPy or PyLops LinearOperator."""

    _opaque = True

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.output_shape, self.input_shape = (int(operator.shape[0]),), (int(operator.shape[1]),)
        self._complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"

    def _bind(self, backend: Backend, real: DType) -> Operator:
        tester = backend if backend.calls_on_device else NUMPY
        attach(tester, self, tester.wide)._check_adjoint()
        return attach(backend, self, real)

    def _check_adjoint(self) -> None:
        x = random_array(self._backend, 1, self.input_shape, self._backend.wide)
        image = self._forward(x)
        try:
            test = DotTest(self._backend, self._adjoint, image)
        except NotImplementedError:
            raise ValueError("A has no adjoint: give the LinearOperator an rmatvec") from None
        test.require(x, image, "rmatvec")

    def _call(self, function: Any, vector: Array, size: int) -> Array:
        backend = self._backend
        if backend.is_complex(vector.dtype) and not self._complex:
            return backend.by_parts(lambda part: self._call(function, part, size), vector)
        dtype = backend.complex_dtype(vector.dtype) if self._complex else vector.dtype
        # The copies keep an operator that works in place, or reuses its output, away from our arrays.
        return backend.call_on_host(lambda v: function(v.copy()).reshape(-1).copy(), vector, size, dtype)

    def _forward(self, x: Array) -> Array:
        return self._call(self.operator.matvec, x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return self._call(self.operator.rmatvec, y, self.shape[1])
