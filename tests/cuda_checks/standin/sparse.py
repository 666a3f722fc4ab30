"""`cupyx.scipy.sparse`, as far as products with vectors."""

import numpy as np
import scipy.sparse

from cuda_checks.standin import ledger
from cuda_checks.standin.arrays import compute, upload


class csr_matrix:
    def __init__(self, arg1):
        ledger.note_call("cupyx.scipy.sparse.csr_matrix", [arg1])
        rows = scipy.sparse.csr_array(arg1)
        if rows.indices.dtype != np.int32 or rows.dtype.char not in "fdFD":
            raise TypeError("only floats with 32-bit indices are safe in every CuPy 14")
        self.data, self.indices, self.indptr = map(upload, (rows.data, rows.indices, rows.indptr))
        self._host, self._known_canonical = rows.copy(), False
        self.shape, self.dtype, self.nnz = rows.shape, rows.dtype, rows.nnz

    @property
    def has_canonical_format(self):
        if not self._known_canonical:
            ledger.note_work()
            ledger.note_read()
        return self._host.has_canonical_format

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        assert value == self._host.has_canonical_format, "cuSPARSE would be misled"
        self._known_canonical = True

    def tocsr(self):
        return self

    def get(self):
        ledger.note_read()
        return self._host.copy()

    def __matmul__(self, vector):
        if vector.dtype != self.dtype or not self.has_canonical_format:
            raise TypeError("CuPy would convert the whole matrix for this product")
        return compute(lambda host, _: self._host @ host, vector, self.data)
