"""Whole solves of Netlib's constraints, against HiGHS's PDLP. Each side starts from the arrays."""

from collections.abc import Iterator

import highspy
import numpy as np

from bench.harness import Race, Row, check, ms
from bench.netlib import Polyhedron, read
from bench.scoring import DATA


def _pdlp(polyhedron: Polyhedron) -> np.ndarray:
    A, program, solver = polyhedron.A.tocsc(), highspy.HighsLp(), highspy.Highs()
    program.num_row_, program.num_col_ = A.shape
    program.row_lower_, program.row_upper_, program.col_lower_, program.col_upper_ = polyhedron[1:]
    program.col_cost_ = np.zeros(A.shape[1])
    program.a_matrix_.start_, program.a_matrix_.index_, program.a_matrix_.value_ = A.indptr, A.indices, A.data
    options = {"output_flag": False, "solver": "pdlp", "presolve": "off", "kkt_tolerance": 1e-9, "time_limit": 20.0}
    for name, value in options.items():
        check(solver.setOptionValue(name, value) == highspy.HighsStatus.kOk, f"HiGHS has no option {name}")
    solver.passModel(program)
    solver.run()
    return np.array(solver.getSolution().col_value)


def _violation(polyhedron: Polyhedron, x: np.ndarray) -> float:
    values = polyhedron.A @ x
    misses = np.clip(values, *polyhedron[1:3]) - values, np.clip(x, *polyhedron[3:]) - x
    return np.linalg.norm(np.concatenate(misses)) / np.linalg.norm(values)


def measure(quick: bool) -> Iterator[Row]:
    paths = sorted((DATA / "netlib" / "feasible").glob("*.mps"))
    races = {}
    for path in paths[:1] if quick else paths:
        problem = read(path)
        race = Race({"ours": lambda p=problem: p.solve().x, "pdlp": lambda p=problem: _pdlp(p)}, 1 if quick else 5)
        for name, x in race.answers.items():
            check(_violation(problem, x) < 1e-7, f"{name} misses the constraints of {path.stem}")
        races[path.stem] = race
    if races:
        ours, theirs = (np.exp(np.mean([np.log(race[side]) for race in races.values()])) for side in ("ours", "pdlp"))
        each = ", ".join(f"{name} {race['ours'] / race['pdlp']:.2g}" for name, race in races.items())
        detail = f"{ms(ours)} against {ms(theirs)}; {each}"
        yield Row("Netlib's polyhedra, by geometric mean", "time over PDLP's", ours / theirs, at_most=1, detail=detail)
