"""The compiled path. `test_backends.py` runs part of this file again with 64-bit types off."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg

import feasibly as fs
from bench.problems import DISK_CENTERS, TABLE_1_STARTS, ct_slabs, disk_distances
from feasibly.backends.selector import backend_named
from feasibly.engine import driver, loop
from feasibly.selfcheck import TOLERANCES, compare_kernels

jax = pytest.importorskip("jax")
jnp = jax.numpy
export = pytest.importorskip("jax.export").export


def test_every_kernel_and_layout_matches_its_formula():
    for case, precision, difference in compare_kernels(backend_named("jax"), double=False):
        assert difference <= TOLERANCES[precision], case


def test_solve_inside_jit_takes_and_returns_pytrees():
    disks = fs.sets.Balls(jnp.asarray(DISK_CENTERS), 1)
    result = jax.jit(lambda sets, x: fs.solve(sets, x, tol=1e-5, max_iter=50))([disks], jnp.array([3.0, 4.0]))
    on_numpy = fs.solve([fs.sets.Balls(DISK_CENTERS, 1)], [3, 4], tol=1e-5)
    assert (result.status, result.iterations) == ("feasible", on_numpy.iterations)
    np.testing.assert_allclose(result.x, on_numpy.x, atol=1e-4)
    assert np.isfinite(result.history.distance).sum() == result.iterations + 1


def test_vmap_over_starts_and_data():
    def run(radius, x):
        return fs.solve([fs.sets.Balls(jnp.asarray(DISK_CENTERS), radius)], x, tol=1e-5, max_iter=200)

    radii = jnp.array([1.0] * 7 + [0.5])
    results = jax.vmap(run)(radii, jnp.array(TABLE_1_STARTS, float))
    assert list(results.status) == ["feasible"] * 7 + ["infeasible"]
    assert len(set(results.iterations.tolist())) > 2
    assert all(disk_distances(x).max() <= 1.1e-5 for x in results.x[:7])


def test_a_batch_of_small_problems_returns_little():
    def run(b):
        return fs.solve([fs.sets.Halfspaces(jnp.array([[1.0, 2, 3], [-1, 0, 1]]), b)], jnp.ones(3))

    results = jax.vmap(run)(jnp.asarray(np.random.default_rng(0).normal(size=(1000, 2))))
    assert results.feasible.all()
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(results)) < 5e6


@pytest.mark.parametrize("kind", ["BCOO", "BCSR"])
def test_sparse_matrices_of_jax_work_or_say_what_to_do(kind):
    form = getattr(pytest.importorskip("jax.experimental.sparse"), kind)
    A = form.fromdense(jnp.array([[2.0, 0, 1], [0, 3, 0], [0, 0, 5]]), nse=6)  # with two entries of padding
    np.testing.assert_allclose(fs.solve([fs.sets.Hyperplanes(A, [5, 6, 15])], jnp.zeros(3)).x, [1, 2, 3], atol=1e-4)
    with pytest.raises(TypeError, match=r"build the set outside jax\.jit"):
        jax.jit(lambda A: fs.solve([fs.sets.Hyperplanes(A, 1)], jnp.zeros(3)).x)(A)


def test_nan_that_tracing_hides_from_the_checks_is_never_feasible():
    assert not jax.jit(lambda b: fs.solve([fs.sets.Halfspaces([[1.0]], b)], [0], max_iter=5).feasible)(
        jnp.array([jnp.nan])
    )


def imaging_sets(size, seed):
    random, shape = np.random.default_rng(seed), (size, size)
    rays = fs.operators.XRay(shape, random.random(1) / 100 + np.arange(5) * 0.6)
    blur = fs.operators.Convolution(jnp.asarray(random.random((3, 3)), "f"), shape)
    A, lower, upper = ct_slabs(size, 6, 0.01, np.float32, seed)
    return [
        fs.sets.Slabs(A, jnp.asarray(lower), jnp.asarray(upper)),
        fs.sets.Preimage(rays, fs.sets.Ball(50 + seed)),
        fs.sets.Preimage(blur, fs.sets.Ball(60, center=jnp.asarray(random.random(shape), "f"))),
        fs.sets.TotalVariationBall(99 + seed),
        fs.sets.Box(0, 1 + seed),
    ]


def test_a_second_solve_of_the_same_shapes_compiles_nothing(caplog):
    def compiled(seed):
        caplog.clear()
        with jax.log_compiles():
            fs.solve(imaging_sets(16, seed), jnp.full((16, 16), seed, "f"), tol=10.0**-seed, max_iter=20 + 90 * seed)
        return [record.message for record in caplog.records if "Compiling" in record.message]

    assert compiled(1)
    assert not compiled(2)


def test_the_solve_lowers_for_cuda_without_callbacks_or_large_constants():
    def run(sets, x):
        return fs.solve(sets, x, max_iter=30).x

    leaves, form = jax.tree.flatten(imaging_sets(48, 0))
    flat = jax.jit(lambda leaves, x: run(jax.tree.unflatten(form, leaves), x))
    text = export(flat, platforms=["cuda"])(leaves, jnp.zeros((48, 48), "f")).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|outfeed|stablehlo\.send", text)
    assert max(len(line) for line in text.splitlines() if "stablehlo.constant" in line) < 2000
    assert "DEFAULT" not in "".join(line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.parametrize("method", [None, fs.methods.CutMemory(depth=3), fs.methods.NonMonotone()], ids=repr)
def test_a_step_for_cuda_has_no_factorisation_and_no_loop_of_unknown_length(method, monkeypatch):
    monkeypatch.setattr("feasibly.backends.jax_backend._FUSED_TRIPS", 2)  # or the 12 lines would need no loop
    jax.clear_caches()
    steps, sets = [], [*imaging_sets(12, 0), fs.sets.Simplex(9)]
    monkeypatch.setattr(
        driver.Driver, "_steps", lambda self, seen, run: steps.append((seen, self.method, run)) or 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        fs.solve(sets, jnp.zeros((12, 12), "f"), method=method)
    text = jax.jit(loop.iterate).trace(*steps[0]).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\w*(getrf|lu_|solver|lapack)|triangular_solve", text)
    # A loop of known length goes on while its counter is below a constant, and tests nothing else.
    conditions = re.findall(r"cond \{\n(.*?)\} do \{", text, re.DOTALL)
    assert conditions
    for condition in conditions:
        assert set(re.findall(r"stablehlo\.(\w+)", condition)) - {"constant"} == {"compare", "return"}
        assert re.search(r"compare +LT, %iterArg\w*, %c", condition)


def test_the_forms_for_a_gpu_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, cpu: default(*arguments))
    jax.clear_caches()
    try:
        cases = list(compare_kernels(backend_named("jax"), ("L1 ball", "cut subproblem"), double=False))
    finally:
        jax.clear_caches()
    assert cases
    assert all(difference <= TOLERANCES[precision] for _, precision, difference in cases)


def test_a_scipy_operator_runs_through_the_host():
    A = scipy.sparse.linalg.aslinearoperator(np.array([[2.0, 1], [1, 3]]))
    np.testing.assert_allclose(fs.solve([fs.sets.Hyperplanes(A, [4, 7])], jnp.zeros(2)).x, [1, 2], atol=1e-4)


def test_precision_is_kept_or_its_loss_is_announced(recwarn):
    x = fs.solve([fs.sets.Box(0, 1)], np.array([2.0]), backend="jax").x
    warned = any("single precision" in str(warning.message) for warning in recwarn)
    assert (x.dtype, warned) == ((np.float64, False) if jax.config.jax_enable_x64 else (np.float32, True))


def test_a_callback_inside_jit_is_refused():
    with pytest.raises(ValueError, match=r"inside jax\.jit"):
        jax.jit(lambda x: fs.solve([fs.sets.Box(0, 1)], x, progress=True).x)(jnp.zeros(2))


def test_sharded_sets_stay_sharded():
    script = """if True:
        import re, jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 4)
        import feasibly as fs
        from jax.sharding import Mesh, NamedSharding, PartitionSpec
        rows = NamedSharding(Mesh(jax.devices(), "sets"), PartitionSpec("sets"))
        random = np.random.default_rng(0)
        A = random.normal(size=(1004, 19)).astype("f")
        b = (A @ random.normal(size=19) + 0.1).astype("f")
        sets = [fs.sets.Halfspaces(*jax.device_put((A, b), rows)), fs.sets.Balls(jax.device_put(A, rows), 12)]
        x0 = jax.numpy.zeros(19, "f")
        result = fs.solve(sets, x0, tol=1e-4)
        assert result.feasible and (A @ np.asarray(result.x) - b).max() < 1e-3
        text = jax.jit(lambda s, x: fs.solve(s, x).x).lower(sets, x0).compile().as_text()
        assert "all-reduce" in text and "f32[251,19]" in text
        assert "all-gather" not in text and not re.search(r"\\[1004,19\\]|\\[19,1004\\]", text)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cone_beams_volume_stays_sharded():
    script = """if True:
        import jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 3)
        import feasibly as fs
        from cone_cases import CENTER, CONE, cone_case, error
        from feasibly.backends.selector import backend_of
        from jax.sharding import Mesh, NamedSharding, PartitionSpec
        mesh = Mesh(jax.devices(), "slabs")
        slices, rows = (NamedSharding(mesh, PartitionSpec(*spec)) for spec in (["slabs"], [None, "slabs"]))
        A = fs.operators.ConeBeam((21, 5, 11), [0, 1, 2.5], cone=(20, 30), rows=17, spacing=1.5, level=6.2)
        truth = np.random.default_rng(0).random(A.input_shape, "f")
        y, x = A @ truth, jax.device_put(truth, slices)
        assert np.allclose(A @ x, y, atol=1e-4)
        sets = [fs.sets.Slabs(A, jax.numpy.asarray(y - 0.1), jax.numpy.asarray(y + 0.1))]
        result = fs.solve(sets, 0 * x, tol=1e-3)
        assert result.feasible and result.x.sharding.is_equivalent_to(slices, 3)
        assert abs(A @ np.array(result.x) - y).max() < 0.11
        bound = A._bound(backend_of(x), x.dtype)
        text = jax.jit(lambda A, x: A._adjoint(A._forward(x))).lower(bound, x).compile().as_text()
        assert "f32[7,5,11]" in text and "all-gather" not in text and "f32[21," not in text

        y, angles, _ = cone_case(views=8, detector=(24, 32))
        sharded, plain = (fs.imaging.ct(own, angles, cone=CONE, center=CENTER) for own in (jax.device_put(y, rows), y))
        assert sharded.x.sharding.is_equivalent_to(slices, 3) and error(np.asarray(sharded.x), plain.x) < 0.01
    """
    folders = os.pathsep.join(str(folder) for folder in Path(__file__).parents[1:3])
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONPATH": folders})
