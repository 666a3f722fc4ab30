"""The data term against dense linear algebra."""

import numpy as np
import pytest

import feasibly as fs
from feasibly.imaging.chunks import Outliers, in_one_chunk
from feasibly.imaging.data_step import DataStep
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits
from feasibly.imaging.model import ForwardModel, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.offsets import Offsets
from feasibly.imaging.outliers import LoneOutliers
from feasibly.imaging.residual import residual_of
from feasibly.imaging.samples import Samples

RANDOM = np.random.default_rng(0)
A = fs.operators.XRay((6, 6), np.linspace(0, 3, 20), bins=18)
MATRIX = np.stack([A @ unit for unit in np.eye(36)], axis=1)
X = RANDOM.random((6, 6))
Y = A @ X + 0.1 * RANDOM.normal(size=A.output_shape)
VARIANCES = RANDOM.uniform(0.5, 2, Y.shape)
MISSING = RANDOM.random(Y.shape) < 0.1
WEIGHTS = np.where(MISSING, 0, 1 / VARIANCES).ravel()


def term(job=None, y=Y, saturated=None, **fields):
    samples, noise = Samples(y, MISSING, saturated), Noise(0.1, 0.1, VARIANCES)
    model = ForwardModel(A, samples, noise, (0, 1), Limits(), Tuning(1, 1, 1e-3, 0, 0, "check A"), **fields)
    job = job or Job()
    return DataTerm(job, model, job.place(y).dtype)


def test_the_misfit_and_its_gradient_weigh_masks_variances_and_saturation(on):
    x, saturated = RANDOM.random((6, 6)), ~MISSING & (Y > 2.5)
    data = term(Job({"y": on(Y)}), saturated=saturated)
    residual = Y.ravel() - MATRIX @ x.ravel()
    assert (residual[saturated.ravel()] < 0).any()
    residual = np.where(saturated.ravel(), np.maximum(residual, 0), residual)
    share = data.misfit._share(on(x), data.backend.small.full((), 1.0))
    assert float(share.s) * data.gain == pytest.approx(WEIGHTS @ residual**2)
    np.testing.assert_allclose(on.get(share.d).ravel() * data.gain, MATRIX.T @ (WEIGHTS * residual))
    assert data.gain == pytest.approx(np.linalg.norm(MATRIX, 2) ** 2, rel=0.05)
    assert data.count == np.count_nonzero(~MISSING & ~saturated)


def test_offsets_are_eliminated_at_their_price():
    """Each view's level is an unknown with 4 times the noise's variance."""
    data = term(offsets=Offsets(4.0, fades=False, slopes=False, stripes=None))
    residual, root = Y.ravel() - MATRIX @ X.ravel(), np.sqrt(WEIGHTS)
    levels = np.vstack([root[:, None] * np.kron(np.eye(20), np.ones((18, 1))), np.eye(20) / 2])
    least = np.linalg.lstsq(levels, np.concatenate([root * residual, np.zeros(20)]))[1][0]
    assert data.misfit._share(X, np.float64(1)).s * data.gain == pytest.approx(least)


def test_the_residual_is_in_the_datas_units_and_loses_offsets_that_matter():
    plain = residual_of(term(), X)
    assert plain.misfit == pytest.approx(np.sqrt(np.mean((Y - A @ X)[~MISSING] ** 2))) and not plain.had_offsets
    flickering = Y + RANDOM.normal(size=(20, 1))
    corrected = residual_of(term(y=flickering, offsets=Offsets(100.0, False, False, None)), X)
    assert corrected.had_offsets and corrected.misfit == pytest.approx(0.1, rel=0.15)


def test_the_step_toward_the_data_solves_its_normal_equations():
    x, step = RANDOM.random((6, 6)), DataStep(term(), X)
    normal = MATRIX.T @ (WEIGHTS[:, None] * MATRIX) + 0.05 * step.gain * np.eye(36)
    expected = np.linalg.solve(normal, MATRIX.T @ (WEIGHTS * (Y.ravel() - MATRIX @ x.ravel())))
    np.testing.assert_allclose(step.toward(x, None, 0.05, 25)[0].ravel(), expected, atol=1e-8)


def test_an_outlier_is_left_out_and_comes_back_from_a_checkpoint():
    y, place = Y.copy(), np.flatnonzero(~MISSING)[150]
    y.flat[place] += 30
    data, again = (term(y=y, outlier_rule=LoneOutliers()) for _ in range(2))
    assert data.drop_outliers(X) and not data.drop_outliers(X)
    assert data.chunks.stored()["outliers"].tolist() == [place]
    again.chunks.restore(data.chunks.stored())
    for one in (data, again):
        assert one.count == np.count_nonzero(~MISSING) - 1 and residual_of(one, X).misfit < 0.12
    assert not term(y=y).drop_outliers(X)


def test_rows_and_samples_that_are_left_out_add_up():
    data = term()
    data.chunks.leave_out(in_one_chunk(np.array([0, 5])))
    data.chunks.leave_out(Outliers(rows=np.array([3])))
    left_out = MISSING.copy()
    left_out[3], left_out[0, [0, 5]] = True, True
    assert data.chunks.bad_rows.tolist() == [3] and data.count == np.count_nonzero(~left_out)
    np.testing.assert_array_equal(data.misfit.chunks.weights == 0, left_out)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_data_whose_squares_leave_the_types_range_is_refused(scale):
    with pytest.raises(ValueError, match="out of reach of float32"):
        term(y=np.float32(scale * Y))
