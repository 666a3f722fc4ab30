"""A user's functions as an operator, against the matrices that they stand for."""

import collections
import dataclasses
import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import feasibly as fs
from feasibly.backends.numpy_backend import NUMPY
from feasibly.operators import Fourier, LinearMap, Multiply
from feasibly.operators.base import takes_complex

s = fs.sets
RANDOM = np.random.default_rng(0)
M, X = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=6)
C, Z = M + 1j * RANDOM.normal(size=M.shape), X + 1j * RANDOM.normal(size=6)


def of_matrix(place, matrix, dtype=None, *, real=False, scale=1):
    forth, back = place(matrix, dtype), place(scale * matrix.conj().T, dtype)
    finish = place.xp.real if real else lambda x: x
    return LinearMap(lambda x: forth @ x, lambda y: finish(back @ y), input_shape=(6,))


class Matrix(LinearMap):
    def __init__(self, matrix):
        super().__init__(input_shape=matrix.shape[1:])
        self.matrix = matrix

    def forward(self, x):
        return self.matrix @ x

    def adjoint(self, y):
        return y @ self.matrix


def nearest_solution(matrix, b):
    return np.linalg.lstsq(matrix, b)[0]


@pytest.mark.parametrize(("matrix", "x"), [(M, X), (M, Z), (C, X), (C, Z)], ids=["rr", "rc", "cr", "cc"])
@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
def test_products_match_the_matrix_and_keep_the_precision(everywhere, matrix, x, single):
    def dtype(array):
        return {"f": "df", "c": "DF"}[array.dtype.kind][single]

    op, y = of_matrix(everywhere, matrix, dtype(matrix)), x[:4]
    assert (op.input_shape, op.output_shape) == ((6,), (4,))
    for found, expected in (
        (op @ everywhere(x, dtype(x)), matrix @ x),
        (op.H @ everywhere(y, dtype(y)), matrix.conj().T @ y),
    ):
        assert everywhere.get(found).dtype == dtype(expected)
        np.testing.assert_allclose(everywhere.get(found), expected, atol=1e-5 if single else 1e-13)


@pytest.mark.parametrize("real", [False, True], ids=["complex adjoint", "real adjoint"])
@pytest.mark.parametrize("kind", ["Hyperplanes", "Affine", "Preimage"])
def test_a_real_image_stays_real_under_complex_data(everywhere, real, kind):
    matrix = C[:2] * [[1], [0]] + M[2:] * [[0], [1j]]  # a row with no real part is not a row of zeros
    op, b = of_matrix(everywhere, matrix, real=real), everywhere(matrix @ X)
    family = s.Preimage(op, s.Ball(1e-7, center=b)) if kind == "Preimage" else getattr(s, kind)(op, b)
    result = fs.solve([family], everywhere(np.zeros(6)))
    stacked = np.concatenate([matrix.real, matrix.imag])
    assert result.feasible
    assert everywhere.get(result.x).dtype == float
    np.testing.assert_allclose(everywhere.get(result.x), nearest_solution(stacked, stacked @ X), atol=1e-5)


@pytest.mark.parametrize("method", [None, fs.methods.Cyclic()], ids=["default", "cyclic"])
def test_a_complex_image_is_found(on, method):
    result = fs.solve([s.Hyperplanes(of_matrix(on, C), on(C @ Z))], on(0 * Z), method=method)
    np.testing.assert_allclose(on.get(result.x), nearest_solution(C, C @ Z), atol=1e-5)


def test_a_complex_image_may_have_real_data():
    op = LinearMap(lambda x: (C @ x).real, lambda y: C.conj().T @ y, input_shape=(6,))
    b = (C @ Z).real
    np.testing.assert_allclose(op @ Z, b, strict=True)
    parts = nearest_solution(np.hstack([C.real, -C.imag]), b)
    for family in (s.Hyperplanes(op, b), s.Slabs(op, b, b), s.Preimage(op, s.Ball(1e-7, center=b))):
        np.testing.assert_allclose(fs.solve([family], 0 * Z).x, parts[:6] + 1j * parts[6:], atol=1e-5)
    for family, method in ((s.Affine(op, b), None), (s.Hyperplanes(op, b), fs.methods.Cyclic())):
        with pytest.raises(ValueError, match="not linear over the complex numbers"):
            fs.solve([family], 0 * Z, method=method)
    np.testing.assert_array_equal(LinearMap(np.conj, np.conj, input_shape=(6,)) @ Z, Z.conj())


def test_the_adjoint_says_whether_the_image_is_complex(on):
    real, whole = of_matrix(on, C, real=True), of_matrix(on, C)
    backend = fs.backends.selector.backend_of(on(X))
    cases = [
        (whole, True),
        (of_matrix(on, M), True),
        (Fourier((6,)), True),
        (real.H, True),
        (real, False),
        (Fourier((4,)) @ real, False),
        (real @ Multiply([2.0] * 6), False),
        (Fourier((6,)) @ LinearMap(identity, on.xp.real, input_shape=(6,)), False),
    ]
    assert [takes_complex(op, backend, on(Z).dtype) for op, _ in cases] == [answer for _, answer in cases]
    with pytest.raises(ValueError, match="A takes only a real x"):
        fs.solve([s.Hyperplanes(real, 1)], on(Z))


def test_it_composes(everywhere):
    op = Fourier((4,)) @ of_matrix(everywhere, M) @ Multiply(X.tolist())
    matrix = np.fft.fft(M * X, axis=0, norm="ortho")
    np.testing.assert_allclose(everywhere.get(op @ everywhere(Z)), matrix @ Z)
    np.testing.assert_allclose(everywhere.get((op.H @ op) @ everywhere(Z)), matrix.conj().T @ matrix @ Z)


def test_a_subclass_takes_its_arrays_along(on):
    op = pickle.loads(pickle.dumps(Matrix(M)))
    name = on.name if on.name in ("jax", "cupy") else "numpy"
    result = fs.solve([s.Slabs(op, M @ X - 0.1, M @ X + 0.1), s.Box(-3, 3)], np.zeros(6, "f"), backend=name)
    assert result.feasible
    assert result.x.dtype == np.float32
    assert abs(M @ on.get(result.x) - M @ X).max() < 0.1001
    np.testing.assert_allclose(on.get(op @ on(X)), M @ X)


def doubled_in_place(x):
    x[...] = 2 * x
    return x


def doubled_into(buffer):
    return lambda x: np.multiply(x, 2, out=buffer)


def doubled_in_float64(x):
    if x.dtype != np.float64:
        raise TypeError("float64 only")
    return 2 * np.asarray(x)


UNTIDY = {
    "input": (lambda x: x, np.eye(6)),
    "view": (lambda x: np.asarray(x)[::-1], np.eye(6)[::-1]),
    "in place": (doubled_in_place, 2 * np.eye(6)),
    "buffer": (doubled_into(np.empty(6)), 2 * np.eye(6)),
    "float64 only": (doubled_in_float64, 2 * np.eye(6)),
}


@pytest.mark.parametrize("name", UNTIDY)
@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_untidy_numpy_functions_do_no_harm(name, backend):
    pytest.importorskip(backend)
    (function, matrix), x = UNTIDY[name], X.copy()
    op = LinearMap(function, function, input_shape=(6,))
    first, second = op @ x, op.H @ (3 * x)
    assert not np.shares_memory(first, x)
    np.testing.assert_allclose([x, first, second], [X, matrix @ X, 3 * matrix @ X])
    for solution in (X.astype("f"), Z):
        result = fs.solve([s.Hyperplanes(op, matrix @ solution)], 0 * solution, backend=backend)
        assert result.feasible
        assert result.x.dtype == solution.dtype
        np.testing.assert_allclose(result.x, solution, atol=1e-5)


def test_a_function_that_fills_an_array_like_its_input_is_given_a_complex_one():
    def forward(x):
        spectrum = np.zeros_like(x)
        spectrum[:3] = np.fft.fft(x, norm="ortho")[:3]
        return spectrum

    op = LinearMap(forward, lambda y: np.fft.ifft(y[:3], 6, norm="ortho"), input_shape=(6,))
    np.testing.assert_allclose((op @ X)[:3], np.fft.fft(X, norm="ortho")[:3])


def test_single_precision_inside_a_double_solve_is_reported():
    op = LinearMap(lambda x: (M @ x).astype("f"), lambda y: y @ M, input_shape=(6,))
    with pytest.warns(UserWarning, match="single precision"):
        np.testing.assert_allclose(op @ X, M @ X, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_checks_do_not_depend_on_the_scale(scale):
    op = Matrix(scale * M)
    np.testing.assert_allclose(op @ X.astype("f"), scale * M @ X, rtol=1e-4)


def identity(x):
    return x


@pytest.mark.parametrize(
    ("forward", "adjoint", "cause"),
    [
        (np.fft.fft, np.fft.ifft, "off by a factor: it returns 0.166667 times"),
        (lambda x: M @ x, lambda y: -y @ M, "it returns -1 times"),
        (lambda x: C @ x, lambda y: y @ C, "lacks the complex conjugate"),
        (lambda x: M @ x, lambda y: y[::-1] @ M, "adjoint is wrong.*check adjoint"),
        (lambda x: np.roll(x, 1), lambda y: np.roll(y, 1), "adjoint is wrong.*check adjoint"),
        (lambda x: (C @ x).real, lambda y: y @ C, "adjoint is wrong"),
        (lambda x: x + 1e-9, identity, "does not map 0 to 0"),
        (np.abs, identity, "not linear"),
        (lambda x: np.maximum(x, 0), identity, "not linear"),
        (lambda x: scipy.ndimage.median_filter(x, 3), identity, "not linear"),
        (lambda x: x * np.nan, identity, "forward returns NaN"),
        (np.sqrt, identity, "forward returns NaN"),
        (identity, lambda y: y * np.nan, "adjoint returns NaN"),
        (identity, lambda y: y[:, None], r"adjoint returned shape \(6, 1\), but input_shape is \(6,\)"),
        (identity, lambda y: None, "adjoint must return an array, not NoneType"),
        (identity, lambda y: y @ M, "adjoint failed on a float64 array of numpy"),
        (lambda x: (x, x), identity, "forward must return an array, not tuple"),
        (lambda x: x > 0, identity, "floating-point"),
        (np.sum, identity, "at least one axis"),
        (lambda x: x @ M, identity, r"forward failed .* input_shape=\(6,\)"),
        (identity, None, "numpy cannot derive one"),
    ],
)
def test_a_fault_is_named(forward, adjoint, cause):
    with pytest.raises(ValueError, match=cause):
        fs.solve([s.Preimage(LinearMap(forward, adjoint, input_shape=(6,)), s.Ball(1))], X)


def test_a_small_factor_is_caught(everywhere):
    with pytest.raises(ValueError, match=r"it returns 1\.001 times"):
        of_matrix(everywhere, M, scale=1.001) @ everywhere(X)


def test_a_faulty_subclass_is_named():
    class Unfinished(Matrix):
        def __init__(self):
            pass

    class Circular(Matrix):
        def forward(self, x):
            return (self.matrix @ x).reshape(self.output_shape)

    with pytest.raises(ValueError, match="forward cannot use output_shape"):
        Circular(M) @ X
    with pytest.raises(TypeError, match=r"must call super\(\).__init__"):
        Unfinished() @ X
    with pytest.raises(TypeError, match="needs a forward"):
        LinearMap(input_shape=(6,))
    with pytest.raises(TypeError, match="forward must be callable"):
        LinearMap(M, input_shape=(6,))
    with pytest.raises(AttributeError, match="works out H itself"):
        Matrix(M).H = M


def test_the_checks_make_few_calls_and_only_once():
    calls = collections.Counter()

    def counted(name, matrix):
        return lambda x: calls.update([name]) or matrix @ x

    op = LinearMap(counted("forward", M), counted("adjoint", M.T), input_shape=(6,))
    assert calls == {"forward": 1}
    for _ in range(3):
        op @ X
    assert takes_complex(op, NUMPY, np.complex128)
    assert calls == {"forward": 1 + 4 + 3, "adjoint": 2}


def test_a_checkpoint_resumes_only_with_the_same_map(on, tmp_path):
    def run(matrix, **options):
        return fs.solve([s.Hyperplanes(of_matrix(on, matrix), on(M @ X))], on(0 * X), **options)

    run(M, max_iter=2, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="belongs to another problem"):
        run(M[::-1], checkpoint=tmp_path / "run.npz")
    resumed = run(M, checkpoint=tmp_path / "run.npz")
    np.testing.assert_allclose(on.get(resumed.x), nearest_solution(M, M @ X), atol=1e-5)


@pytest.fixture(params=["jax.numpy", "torch"])
def xp(request):
    return pytest.importorskip(request.param)


@pytest.mark.parametrize(("matrix", "x"), [(M, X), (M, Z), (C, X), (C, Z)], ids=["rr", "rc", "cr", "cc"])
def test_a_missing_adjoint_is_derived(xp, matrix, x):
    held = xp.asarray(matrix)
    op = LinearMap(lambda x: held @ x, input_shape=(6,))
    np.testing.assert_allclose(op.H @ xp.asarray(x[:4]), matrix.conj().T @ x[:4])
    result = fs.solve([s.Hyperplanes(op, xp.asarray(matrix @ x))], xp.asarray(0 * x))
    assert np.asarray(result.x).dtype == x.dtype
    np.testing.assert_allclose(matrix @ np.asarray(result.x), matrix @ x, atol=1e-6)


def test_the_derived_adjoint_of_a_real_transform_is_real(xp):
    op, y = LinearMap(xp.fft.rfft, input_shape=(6,)), Z[:4].astype("F")
    back = np.asarray(op.H @ xp.asarray(y))
    assert back.dtype == np.float32
    np.testing.assert_allclose(back, (np.fft.rfft(np.eye(6)).conj() @ y).real, atol=1e-5)


def test_what_cannot_be_differentiated_needs_an_adjoint(xp):
    with pytest.raises(ValueError, match="give an adjoint"):
        LinearMap(lambda x: 2 * np.asarray(x), input_shape=(6,)) @ xp.asarray(X)
    with pytest.raises(ValueError, match="not linear"):
        LinearMap(xp.tanh, input_shape=(6,)) @ xp.asarray(X)


def test_a_torch_module_is_a_forward_model():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(6, 4, bias=False)
    layer.weight.data = torch.asarray(M.astype("f"))
    result = fs.solve([s.Hyperplanes(LinearMap(layer, input_shape=(6,)), (M @ X).tolist())], torch.zeros(6))
    np.testing.assert_allclose(result.x, nearest_solution(M, M @ X), atol=1e-4)
    assert layer.weight.grad is None
    with pytest.raises(ValueError, match="affine"):
        LinearMap(torch.nn.Linear(6, 4), input_shape=(6,))


def test_jax_compiles_a_map_once_and_calls_no_host():
    jax = pytest.importorskip("jax")
    calls, zeros = [], jax.numpy.zeros(6)

    @dataclasses.dataclass  # which makes it unhashable
    class Shift:
        by: int

        def __call__(self, x):
            calls.append(x)
            return x.at[self.by :].add(x[: -self.by] / 2)

    op = LinearMap(Shift(1), input_shape=(6,))
    fs.solve([s.Hyperplanes(op, 1)], zeros)
    calls.clear()
    result = fs.solve([s.Hyperplanes(op, 2)], zeros)
    assert not calls
    np.testing.assert_allclose((np.eye(6) + np.eye(6, k=-1) / 2) @ result.x, 2, atol=1e-6)
    assert "callback" not in str(jax.make_jaxpr(lambda x: fs.solve([s.Hyperplanes(op, 2)], x).x)(zeros))


def test_jax_takes_a_subclasss_arrays_as_arguments():
    jax = pytest.importorskip("jax")
    calls, unhashable = [], scipy.sparse.eye_array(2)

    class Counted(Matrix):
        def forward(self, x):
            calls.append(x)
            return self.matrix @ x

    def run(matrix):
        op = Counted(jax.numpy.asarray(matrix))
        op.extra = unhashable
        assert [leaf.shape for leaf in jax.tree.leaves(op)] == [M.shape]
        return fs.solve([s.Hyperplanes(op, 1)], jax.numpy.zeros(6)).x

    run(M)
    calls.clear()
    np.testing.assert_allclose(run(2 * M), nearest_solution(2 * M, np.ones(4)), atol=1e-6)
    assert len(calls) == 1  # for the output's shape


def test_it_works_inside_jit():
    jax = pytest.importorskip("jax")
    held, zeros = jax.numpy.asarray(M), jax.numpy.zeros(6)

    def run(op):
        return fs.solve([s.Hyperplanes(op, 1)], zeros).x

    for found in (
        jax.jit(run)(Matrix(held)),
        jax.jit(lambda matrix: run(LinearMap(lambda x: matrix @ x, input_shape=(6,))))(held),
        jax.jit(lambda: run(LinearMap(lambda x: np.dot(M, x), lambda y: np.dot(y, M), input_shape=(6,))))(),
    ):
        np.testing.assert_allclose(found, nearest_solution(M, np.ones(4)), atol=1e-6)
    with pytest.raises(ValueError, match="off by a factor"):
        jax.jit(lambda: run(LinearMap(identity, lambda y: 2 * y, input_shape=(6,))))()
