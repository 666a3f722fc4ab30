"""Whole calls of `ct` at full size against ASTRA's filtered back-projection, and what the 3-D prior gains."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import astra
import numpy as np

import feasibly as fs
from bench import solids
from bench.harness import Row, check, command, ms, timed
from bench.scoring import astra_run


def _scan(seed: int, size: int, slices: int, views: int) -> tuple[np.ndarray, np.ndarray, solids.Ellipsoids, float]:
    specimen, angles = solids.specimen(seed, slices / size), np.arange(views) * np.pi / views
    y, scale = solids.noisy(solids.scan(specimen, size, slices, angles), 2e4, seed)
    return y, angles, specimen, scale


def _error(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def _against_fbp(size: int, slices: int, views: int, target: float) -> Row:
    y, angles, specimen, scale = _scan(10, size, slices | 1, views)
    middle, geometry = (
        slices // 2,
        (astra.create_proj_geom("parallel", 1, size, angles), astra.create_vol_geom(size, size)),
    )

    def fbp() -> tuple[np.ndarray, float]:
        return timed(lambda: astra_run("FBP", np.ascontiguousarray(y[:, middle]), *geometry, 1))

    runs = [fbp()]

    def between_steps(at: fs.Progress) -> None:
        """A shared machine's speed drifts, so a quick peer is timed all through our call."""
        runs.append(fbp())

    given, callback = (y[:, :slices], between_steps) if slices > 1 else (y[:, 0], None)
    result, seconds = timed(lambda: fs.imaging.ct(given, angles, callback=callback))
    seconds, theirs = seconds - sum(took for _, took in runs[1:]), statistics.mean(took for _, took in runs)
    truth = scale * solids.draw(specimen, size, 1)[0]
    ours, peer = _error(result.x[middle] if slices > 1 else result.x, truth), _error(runs[0][0], truth)
    check(result.feasible and ours < peer, "our image is no better than the back-projection")
    detail = f"{ms(seconds / slices)} for an error of {ours:.3f} against {ms(theirs)} for {peer:.3f}"
    detail += f"; {result.passes / slices:.0f} passes"
    work = f"{slices} slices" if slices > 1 else "One slice"
    return Row(
        f"{work} of {size}² from {views} views",
        "time of a slice over FBP's",
        seconds / slices / theirs,
        None,
        target,
        detail,
    )


def _prior(size: int, slices: int, views: int, seeds: range) -> Row:
    ratios = []
    for seed in seeds:
        y, angles, specimen, scale = _scan(seed, size, slices, views)
        together, truth = fs.imaging.ct(y, angles), scale * solids.draw(specimen, size, slices)
        alone = np.stack([fs.imaging.ct(y[:, k], angles, center=together.center).x for k in range(slices)])
        ratios.append(_error(together.x, truth) / _error(alone, truth))
    detail = f"from {min(ratios):.2f} to {max(ratios):.2f} on {len(ratios)} phantoms"
    return Row(
        f"{slices} slices of {size}² from {views} views",
        "error over that slice by slice",
        statistics.mean(ratios),
        None,
        0.8,
        detail,
    )


def _growth(size: int, slices: int, views: int) -> Iterator[Row]:
    y, figures = _scan(12, size, slices, views)[0], []
    with tempfile.TemporaryDirectory() as folder:
        for times in (1, 10):
            np.save(Path(folder, "scan.npy"), np.concatenate([y[:, :: (-1) ** k] for k in range(times)], axis=1))
            figures.append(
                command("ct", Path(folder, "scan.npy"), "--angles", "0:180", "-o", Path(folder, "volume.npy"))
            )
    work, ((short, small), (long, large)) = f"`feasibly ct`, {10 * slices} and {slices} slices of {size}²", figures
    yield Row(work, "time, for ten times the slices", long / short, None, 11, f"{ms(long)} and {ms(short)}")
    yield Row(
        work, "peak memory, for ten times the slices", large / small, None, 1.1, f"{large:.0f} and {small:.0f} MiB"
    )


def measure(quick: bool) -> Iterator[Row]:
    for small in (_scan(0, 256, 3, 20)[0], _scan(0, 256, 1, 20)[0][:, 0]):  # loads the kernels
        fs.imaging.ct(small, np.arange(20) * np.pi / 20, center=127.5)
    yield _against_fbp(*((48, 4, 30) if quick else (640, 32, 181)), target=2)
    yield _prior(*((32, 4, 8, range(10, 11)) if quick else (128, 24, 16, range(10, 16))))
    if not quick:
        yield _against_fbp(2048, 1, 1500, target=3)
        yield from _growth(256, 32, 60)
