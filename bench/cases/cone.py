"""The cone beam against exact integrals, RTK and mbirjax. The source is two widths from the axis: a cone of 28°."""

import statistics
from collections.abc import Iterator

import numpy as np

import feasibly as fs
from bench import solids
from bench.cone_peers import Mbirjax, Rtk
from bench.harness import Race, Row, check, check_close, ms, timed


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _beam(
    size: int, angles: np.ndarray, offsets: tuple[float, float] = (0, 0), roll: float = 0
) -> fs.operators.ConeBeam:
    level, center = np.add(offsets, (size - 1) / 2).tolist()
    return fs.operators.ConeBeam((size,) * 3, angles, cone=(2 * size, 2 * size), level=level, center=center, roll=roll)


def _agreement(size: int, *, with_peer: bool) -> Iterator[Row]:
    angles, shapes = np.arange(7) * 0.9, ((1, 0.7, 0.6, 0.1, 0, 20, 0, 0.65), *solids.specimen(0, 0.3)[1:8])
    x = solids.draw_finely(shapes, size, size).astype(np.float32)
    for roll in (0, 0.05):
        ours, work = _beam(size, angles, (3.3, -2.2), roll) @ x, f"`ConeBeam`, {size}³, offsets, a roll of {roll}"
        exact = solids.cone_scan(shapes, size, angles, 2 * size, offsets=(3.3, -2.2), roll=roll, rays=2)
        yield Row(work, "% from exact integrals", 100 * _error(ours, exact), None, 1)
        if with_peer:
            yield Row(
                work,
                "% from RTK",
                100 * _error(ours, Rtk(size, angles, 2 * size, (3.3, -2.2), roll).forward(x)),
                None,
                1,
            )


def _pair(size: int, views: int) -> Row:
    angles, x = np.arange(views) * 2 * np.pi / views, solids.draw(solids.spheres(), size, size).astype(np.float32)
    A, rtk, mbirjax = _beam(size, angles), Rtk(size, angles, 2 * size), Mbirjax(size, angles, 2 * size)
    Rtk(8, angles, 16).pair(x[:8, :8, :8])  # loads its modules
    race, (_, by_rtk) = Race({"ours": lambda: A.H @ (A @ x)}, 2), timed(lambda: rtk.pair(x))
    theirs, by_mbirjax = mbirjax.timed(lambda: mbirjax.pair(x))
    check_close(theirs[x > 0], race.answers["ours"][x > 0], 0.05, "the pair")  # mbirjax leaves out a slice's corners
    detail = f"{ms(race['ours'])} against {ms(by_rtk)} for RTK and {ms(by_mbirjax)} for mbirjax"
    work, ratio = f"`ConeBeam` and its adjoint, {size}³, {views} views", min(by_rtk, by_mbirjax) / race["ours"]
    return Row(work, "times faster than the faster peer", ratio, 5, None, detail, race.first_calls)


def _spheres(size: int, views: int, seeds: range) -> Row:
    errors = []
    for seed in seeds:
        y, angles, truth = solids.spheres_scan(size, views, seed)
        result = fs.imaging.ct(y, angles, cone=(size, 2 * size))
        check(result.feasible, result.message)
        errors.append(_error(result.x, truth))
    detail = f"the worst of {len(errors)} phantoms, whose mean is {statistics.mean(errors):.3f}"
    return Row(f"Nested spheres, {size}³, {views} views", "relative error", max(errors), None, 0.045, detail)


def _whole_call(size: int, views: int) -> Row:
    y, angles, truth = solids.spheres_scan(size, views, 20)
    peer = Mbirjax(size, angles, 2 * size)
    race = Race({"ours": lambda: fs.imaging.ct(y, angles, cone=(size, 2 * size)).x}, 3)
    volume, seconds = peer.timed(lambda: peer.volume(y))
    ours, theirs = _error(race.answers["ours"], truth), _error(volume, truth)
    check(ours < theirs, "our volume is no better than mbirjax's")
    detail = f"{ms(race['ours'])} for an error of {ours:.3f} against {ms(seconds)} for {theirs:.3f}"
    detail += f"; its FDK has {_error(peer.volume(y, iterating=False), truth):.3f}"
    work = f"`ct` of nested spheres, {size}³, {views} views"
    return Row(work, "times faster than mbirjax", seconds / race["ours"], 10, None, detail, race.first_calls)


def measure(quick: bool) -> Iterator[Row]:
    yield from _agreement(24 if quick else 128, with_peer=not quick)
    yield _spheres(*((16, 12, range(10, 11)) if quick else (96, 40, range(10, 14))))
    if not quick:
        yield from (_pair(256, 180), _whole_call(128, 40), _whole_call(128, 180))
