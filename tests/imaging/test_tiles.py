"""Pictures in tiles, against the same pictures solved whole."""

import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import skimage

import feasibly as fs
from feasibly.core.memory import budget
from feasibly.imaging.partition.overlap import fading, spans
from feasibly.imaging.phantom import draw_ellipses
from feasibly.imaging.pictures import tiles

PHOTO = skimage.data.camera()[60:220, 140:340] / np.float32(255)


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def noisy(image, sigma):
    return (image + np.random.default_rng(0).normal(0, sigma, image.shape)).astype("f")


@pytest.fixture
def small_tiles(monkeypatch):
    """What is settled beforehand would fill a memory that is small enough for these pictures."""
    monkeypatch.setattr(tiles.Tiles, "_least", lambda self: 0)


@pytest.mark.parametrize("seed", range(3))
def test_spans_cover_an_axis_once(seed):
    random = np.random.default_rng(seed)
    for size, guard, fade, more in random.integers([1, 0, 2, 0], [200, 6, 6, 40], (60, 4)).tolist():
        overlap, grain = 2 * guard + fade, 1 + seed % 2
        axis, sums, owners = spans(size, 2 * overlap + more, overlap, guard, grain), np.zeros(size), np.zeros(size)
        for index, start in enumerate(axis.starts):
            sums[axis.span(index)] += axis.weights(index)[0]
            owners[axis.span(index)][axis.core(index)] += 1
            assert not (start and axis.weights(index)[0][:guard].any())
        assert axis.length <= 2 * overlap + more and (owners == 1).all()
        assert spans(size, axis.length, overlap, guard, grain) == axis and not any(
            start % grain for start in axis.starts
        )
        np.testing.assert_allclose(sums, 1)


def test_fading_gives_the_weighted_mean_of_the_tiles():
    grid, random = [spans(30, 12, 6, 1), spans(21, 9, 4, 1)], np.random.default_rng(0)
    faded, summed = np.zeros((2, 30, 21))
    for place in np.ndindex(*(len(axis.starts) for axis in grid)):
        box, value = tuple(axis.span(at) for axis, at in zip(grid, place, strict=True)), random.random()
        faded[box] += fading(grid, place) * (value - faded[box])
        summed[box] += value * np.outer(*(axis.weights(at)[0] for axis, at in zip(grid, place, strict=True)))
    np.testing.assert_allclose(faded, summed, atol=1e-6)


CASES = {
    "photo": lambda: (PHOTO, 1.2),
    "photons": lambda: (PHOTO, 1.2),
    "shapes": lambda: (draw_ellipses(180), 1.2),
    "stack": lambda: (np.stack([np.roll(PHOTO[:48, :56], k // 4, 1) for k in range(30)]), (0.6, 0.8, 0.8)),
}


@pytest.mark.parametrize(
    "name", [name if name == "photons" else pytest.param(name, marks=pytest.mark.thorough) for name in CASES]
)
@pytest.mark.usefixtures("small_tiles")
def test_deblurred_tiles_are_as_good_as_the_whole(name, tmp_path):
    truth, sigma = CASES[name]()
    y = scipy.ndimage.gaussian_filter(truth, sigma)
    y = np.random.default_rng(0).poisson(300 * y).astype("f") / 300 if name == "photons" else noisy(y, 0.01)
    y[..., 20:23, 40] = np.nan
    psf, memory = "gaussian:" + ",".join(map(str, np.atleast_1d(sigma))), y.nbytes * (34 if name == "stack" else 22)
    whole, tiled = fs.imaging.deblur(y, psf), fs.imaging.deblur(y, psf, memory=memory, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) > 1
    assert (tiled.status, tiled.warnings, tiled.ignored) == ("feasible", (), whole.ignored)
    assert psnr(tiled.x, truth) > psnr(whole.x, truth) - 0.05


@pytest.mark.usefixtures("small_tiles")
def test_colour_tiles_keep_the_type_and_tell_the_whole_variation(on):
    truth = skimage.data.astronaut()[:150, 150:330]
    y = noisy(truth, 10).clip(0, 255).round().astype("u1")
    whole, tiled = (fs.imaging.denoise(y, backend=on.name, memory=memory) for memory in (None, "4M"))
    x = on.get(tiled.x)
    assert x.max() <= 255 and 0 < abs(psnr(x, truth) - psnr(on.get(whole.x), truth)) < 0.05
    squares = np.diff(x, axis=0, append=x[-1:]) ** 2 + np.diff(x, axis=1, append=x[:, -1:]) ** 2
    assert tiled.bound == pytest.approx(np.sqrt(squares.sum(axis=2)).sum(), rel=1e-4)


@pytest.mark.usefixtures("small_tiles")
def test_tiles_resume_and_blank_ones_are_named(tmp_path):
    y, calls = noisy(np.stack([PHOTO[:32, :32]] * 36), 0.05), []
    y[:12] = np.nan
    options = {"memory": 28 * 12 * 32 * 32 * 4 + y.nbytes, "checkpoint": tmp_path}
    options["callback"] = lambda at: calls.append(0) or len(calls) == 3
    assert fs.imaging.denoise(y, **options).status == "stopped"
    resumed = fs.imaging.denoise(y, **options)
    assert (resumed.status, resumed.ignored, len(calls)) == ("feasible", 12 * 32 * 32, 5)
    assert "no usable sample" in resumed.warnings[0]
    np.testing.assert_array_equal(resumed.x, fs.imaging.denoise(y, memory=options["memory"]).x)


def test_a_mapped_stack_stays_within_its_memory(tmp_path):
    np.save(tmp_path / "stack.npy", noisy(np.tile(PHOTO, (70, 1, 1)), 0.05))
    y = np.load(tmp_path / "stack.npy", mmap_mode="r")
    fs.imaging.denoise(y[:5])
    tracemalloc.start()
    result = fs.imaging.denoise(y, memory="33M")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(result.x, np.memmap) and peak < 33 * 2**20
    assert min(psnr(own, PHOTO) for own in result.x) > psnr(y, PHOTO) + 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"memory": "1M"}, r"smallest tile .* needs 43\.2M .* only 1M"),
        ({"memory": "40M", "sets": [fs.sets.Box(0, 1)]}, "further sets"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        fs.imaging.denoise(np.broadcast_to(np.float32(1), (9000, 9000)), **options)
    assert budget(None).room < budget(None).most
