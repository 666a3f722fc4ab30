"""The CPU kernels: against their formulas, across upgrades, and in threads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import feasibly as fs
from feasibly import methods as m
from feasibly.backends.numpy_backend import NUMPY
from feasibly.engine import driver
from feasibly.selfcheck import TOLERANCES, compare_kernels


def python(script, **variables):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True)
    assert not done.stderr
    return done.stdout.strip()


def test_every_kernel_matches_its_formula():
    for case, precision, difference in compare_kernels(NUMPY):
        assert difference <= TOLERANCES[precision], case


def test_a_kernel_is_compiled_again_when_its_helper_in_another_file_changes(tmp_path):
    shutil.copytree(Path(fs.__file__).parent, tmp_path / "feasibly", ignore=shutil.ignore_patterns("__pycache__"))
    script = "import numpy as np; from feasibly.backends.cpu.vectors import dot; print(dot(np.ones(3), np.ones(3)))"
    assert python(script, PYTHONPATH=str(tmp_path)) == "3.0"
    helper = tmp_path / "feasibly/backends/cpu/compiler.py"
    helper.write_text(helper.read_text().replace("total += a[i] * b[i]", "total += 2 * a[i] * b[i]"))
    assert python(script, PYTHONPATH=str(tmp_path)) == "6.0"


def test_a_solve_may_outlive_the_main_thread():
    script = """if True:
        import threading, numpy as np, feasibly as fs
        def work():
            threading.main_thread().join()
            print(fs.solve([fs.sets.Box(0, 1)], np.full(10**6, 2.0)).status)
            print(fs.solve([fs.sets.Hyperplanes([[1], [1]], [0, 1])], [0]).status)
        threading.Thread(target=work).start()
    """
    assert python(script, NUMBA_NUM_THREADS="2").split() == ["feasible", "infeasible"]


@pytest.mark.parametrize(
    "method", [None, m.LeastSquares(depth=3), m.Parallel(), m.NonMonotone(period=(3, 6))], ids=repr
)
@pytest.mark.parametrize("decades", [0, 3])
def test_whole_stretches_take_the_steps_of_the_loop(monkeypatch, method, decades):
    random = np.random.default_rng(decades)
    units = 10 ** random.uniform(-decades, decades, (5, 8))
    A, x = random.normal(size=(50, 40)) / units.ravel(), units * random.random(units.shape)
    y = A @ x.ravel()
    sets = [
        fs.sets.Hyperplanes(A[:30], y[:30]),
        fs.sets.Box(0, units),
        fs.sets.Halfspaces(sp.csr_array(A[30:]), y[30:]),
    ]

    def run():
        return fs.solve(sets, 0 * x, method=method, weights=[1, 0.1, 1 + np.arange(20) / 400], max_iter=22)

    fused = run()
    monkeypatch.setattr(driver, "fits", lambda *_: False)
    stepped = run()
    np.testing.assert_allclose(fused.history, stepped.history, rtol=1e-4)
    np.testing.assert_allclose(fused.distances, stepped.distances, rtol=1e-4)
    np.testing.assert_allclose(fused.x / units, stepped.x / units, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"tol": 1e-3}, {"method": m.NonMonotone()}, {"method": m.Parallel(), "tol": 1e-3}]
)
@pytest.mark.parametrize("gap", [0, 1])
def test_whole_stretches_halt_where_the_loop_does(monkeypatch, options, gap):
    A = np.random.default_rng(1).normal(size=(30, 6))
    sets = [fs.sets.Hyperplanes(A, A.sum(axis=1) + gap * np.cos(np.arange(30))), fs.sets.Box(-9, 9)]
    fused = fs.solve(sets, np.zeros(6), **options)
    monkeypatch.setattr(driver, "fits", lambda *_: False)
    stepped = fs.solve(sets, np.zeros(6), **options)
    slack = 0 if "tol" in options and not gap else 1  # the others end where the last bits of a CPU's sums decide
    assert fused.status == stepped.status
    assert (fused.iterations, fused.passes) == pytest.approx((stepped.iterations, stepped.passes), abs=slack)
