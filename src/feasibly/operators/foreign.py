"""Other libraries' linear operators, and turning any `A` into an operator."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot, norm
from feasibly.operators.base import Operator
from feasibly.operators.dense import Dense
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
    parts = (part for part in operator._fields().values() if isinstance(part, Operator))
    return isinstance(operator, Foreign) or any(map(holds_foreign, parts))


class Foreign(Operator):
    """A SciPy or PyLops LinearOperator."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.output_shape, self.input_shape = (int(operator.shape[0]),), (int(operator.shape[1]),)
        self._complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"

    def _bind(self, backend: Backend, real: Any) -> Operator:
        tester = backend if backend.calls_on_device else NUMPY
        attach(tester, self, tester.wide)._check_adjoint()
        return attach(backend, self, real)

    def _check_adjoint(self) -> None:
        """The dot test. Vectors have zero mean, as positive ones let many wrong adjoints pass."""
        backend, random = self._backend, np.random.default_rng(0)
        x = backend.asarray(random.standard_normal(self.shape[1]))
        image = self._forward(x)
        noise = backend.asarray(random.standard_normal(self.shape[0]), image.dtype)
        # Leaning y towards A x keeps the products far from 0, so that they can be compared.
        y = image + backend.times(0.5 * norm(backend, image) / norm(backend, noise), noise)
        try:
            back = self._adjoint(y)
        except NotImplementedError:
            raise ValueError("A has no adjoint: give the LinearOperator an rmatvec") from None
        left, right = float(dot(backend, image, y)), float(dot(backend, x, backend.cast(back, x.dtype)))
        if not abs(left - right) <= 1e-4 * abs(left):
            raise ValueError(
                f"A's adjoint is wrong: <A x, y> = {left:.6g} but <x, A.H y> = {right:.6g} for random x and y; "
                "check rmatvec"
            )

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
