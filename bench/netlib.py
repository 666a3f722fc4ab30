"""The constraints of linear programs in MPS files, with default options: python -m bench.netlib FOLDER..."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import feasibly as fs


class Polyhedron(NamedTuple):
    """lower <= A x <= upper and low <= x <= high."""

    A: Any
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def solve(self, **options: Any) -> fs.Result:
        sets = [fs.sets.Slabs(self.A, self.lower, self.upper), fs.sets.Box(self.low, self.high)]
        return fs.solve(sets, np.zeros(self.A.shape[1]), **options)


def read(path: Path) -> Polyhedron:
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    program = reader.getLp()
    entries = program.a_matrix_.value_, program.a_matrix_.index_, program.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, shape=(program.num_row_, program.num_col_)).tocsr()
    bounds = program.row_lower_, program.row_upper_, program.col_lower_, program.col_upper_
    return Polyhedron(A, *map(np.array, bounds))


def main(folders: list[str]) -> None:
    for folder in folders:
        passes = []
        for path in sorted(Path(folder).glob("*.mps")):
            polyhedron = read(path)
            result = polyhedron.solve()
            passes.append(result.passes)
            print(f"{path.stem:10} {polyhedron.A.shape!s:12} {result.status:10} {result.passes:6.0f} passes")
        print(f"{folder}: {np.exp(np.log(passes).mean()):.0f} passes by geometric mean")


if __name__ == "__main__":
    main(sys.argv[1:])
