"""PAR on stored CT rays."""

from collections.abc import Iterator

import numba
import numpy as np
from suppy.feasibility import ExtrapolatedLandweberHyperslab

import feasibly as fs
from bench.harness import Race, Row, check_close, ms, stepping
from bench.problems import ct_slabs
from feasibly.backends.cpu.threads import spread, thread_count

STEPS = 20


@numba.njit(nogil=True)
def _read(first: int, last: int, values: np.ndarray, columns: np.ndarray) -> int:
    bits, a, b = np.uint32(0), values[first:last], columns[first:last]
    for k in range(a.size):
        bits = np.uint32(bits ^ a[k] ^ b[k])
    return bits


def measure(quick: bool) -> Iterator[Row]:
    size, views = (48, 20) if quick else (256, 180)
    A, lower, upper = ct_slabs(size, views, 0.01, np.float32)
    x0, transposed, slabs = np.zeros(size * size, np.float32), A.T.tocsr(), [fs.sets.Slabs(A, lower, upper)]
    theirs = ExtrapolatedLandweberHyperslab(A, lower, upper)

    def suppy(steps: int = STEPS) -> np.ndarray:
        x = x0.copy()
        for _ in range(steps):  # without its stopping test, which would cost it another product
            x = theirs.project(x)
        return x

    check_close(fs.solve(slabs, x0, method=fs.methods.Parallel(), max_iter=3).x, suppy(3), 1e-3, "PAR")
    words = A.data.view(np.uint32), A.indices.view(np.uint32)
    race = Race(
        {
            **stepping("ours", STEPS, slabs, x0, method=fs.methods.Parallel()),
            "suppy": suppy,
            "scipy": lambda: [transposed @ (A @ x0) for _ in range(5)],
            "read": lambda: [spread(_read, A.nnz, thread_count(), *words) for _ in range(5)],
        },
        1 if quick else 7,
    )
    ours, work = race.each_step("ours", STEPS), f"Sparse CT {size}², {views} views, one pass"
    peer, products, read = race["suppy"] / STEPS, race["scipy"] / 5, race["read"] / 5
    detail = f"{ms(ours)} against {ms(peer)}; {A.nnz / 1e6:.1f} million entries"
    yield Row(work, "times faster than SupPy", peer / ours, at_least=10, detail=detail, first_calls=race.first_calls)
    yield Row(work, "times faster than SciPy's two products", products / ours, at_least=4, detail=ms(products))
    yield Row(work, "time over reading the matrix once", ours / read, at_most=2, detail=ms(read))
