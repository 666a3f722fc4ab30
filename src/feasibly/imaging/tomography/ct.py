"""Computed tomography, a slice at a time."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from feasibly.core.checks import as_between, as_count
from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job, slice_checkpoint
from feasibly.imaging.limits import as_limits
from feasibly.imaging.model import ForwardModel, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.rows import row_noise
from feasibly.imaging.recover import Plan, PriorName, coarse_image, recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.samples import Samples, measurements
from feasibly.imaging.shrinking import Denoiser
from feasibly.imaging.tomography.axis import fill_gaps, find_axis, is_truncated
from feasibly.imaging.window import Window, neutral
from feasibly.operators import Mask, XRay
from feasibly.operators.base import Operator
from feasibly.sets import Box
from feasibly.sets.base import Family

_TUNING = Tuning(
    strength=2.7, knee=0.75, settled=2.7e-3, slack=0.05, advice="check the axis, the angles and the views for faults"
)
# Where a wedge of views is missing, the image goes on improving by small steps for a long time.
_WEDGE, _WEDGE_TUNING = np.radians(35), _TUNING._replace(settled=1.1e-3)


def ct(
    sinogram: Any,
    angles: Any,
    *,
    center: float | None = None,
    noise: float | None = None,
    prior: PriorName | None = None,
    pilot: Denoiser | None = None,
    size: int | None = None,
    fan: tuple[float, float] | None = None,
    limits: tuple[float, float] = (0, math.inf),
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Reconstruct a slice, or a stack of them, in attenuation per pixel length.

    The geometry is that of `feasibly.operators.XRay`, with the axis at the image's centre and a pixel as wide
    as a bin is there.

    Parameters
    ----------
    sinogram : array
        Line integrals, as (views, bins) or (views, slices, bins). NaN, infinite and masked samples are left out,
        and so are lone outliers.
    angles : array
        In radians.
    center : float, optional
        The axis's bin, counted from 0. By default it is found from the data.
    noise : float, optional
        The standard deviation of a line integral's error. Estimated by default.
    prior, pilot
        As for `deblur`. The default is "variation".
    size : int, optional
        The image's side; the number of bins by default.
    fan : (float, float), optional
        For a fan beam, the distances from the source to the axis and to the detector, in bin widths.
    limits : (float, float)
        The range of the result.
    sets, backend, callback, progress, checkpoint
        As for `deblur`. The `checkpoint` of a stack is a folder.

    Examples
    --------
    >>> disc = 1.0 * (np.hypot(*np.ogrid[-14:18, -16:16]) < 8)
    >>> angles = np.linspace(0, np.pi, 12, endpoint=False)
    >>> result = fs.imaging.ct(fs.operators.XRay(disc.shape, angles) @ disc, angles)
    >>> round(result.center, 1), bool(abs(result.x - disc).mean() < 0.02)
    (15.5, True)
    """
    data, turns = measurements("sinogram", sinogram, gaps=True), measurements("angles", angles)
    if data.ndim not in (2, 3):
        raise ValueError(f"sinogram must be (views, bins) or (views, slices, bins), not of shape {data.shape}")
    plan = Plan(noise, prior, pilot, "variation")
    as_limits(limits)
    stack = data.reshape(len(data), -1, data.shape[-1])
    center = survey(lambda row: stack[:, row], range(stack.shape[1]), turns, center, fan=fan is not None)
    side = data.shape[-1] if size is None else as_count("size", size)

    def reconstruct(job: Job, y: np.ndarray) -> Recovery:
        margin = _margin(fill_gaps(y), side, center, fan)
        job.look_through(Window(((margin, margin),) * 2 if margin else ()))
        whole = _Slice(y, turns, side + 2 * margin, center, fan, limits)
        model = whole.model(plan.noise)
        start = functools.partial(whole.coarse_start, job) if whole.can_halve() else whole.blank()
        return recover(job, model, start, plan, [whole.identity(model)])._replace(center=center)

    if fan is not None:
        fan = as_between("fan[0]", fan[0], 0, math.inf), as_between("fan[1]", fan[1], fan[0] * (1 - 1e-9), math.inf)
    if data.ndim == 2:
        return reconstruct(Job(sinogram, sets, backend, callback, progress, checkpoint), data)
    slices: list[Recovery] = []
    for row in range(data.shape[1]):
        job = Job(sinogram, sets, backend, callback, progress, slice_checkpoint(checkpoint, row))
        job.stopped = bool(slices) and slices[-1].status == "stopped"  # the slices not reached stay at 0
        slices.append(reconstruct(job, data[:, row]))
    return Recovery._stack(slices)


class _Slice(NamedTuple):
    y: np.ndarray
    angles: np.ndarray
    side: int
    center: float
    fan: tuple[float, float] | None
    limits: tuple[float, float]

    def model(self, noise: float | None = None) -> ForwardModel:
        A, level = scanner(self.side, self.angles, self.y.shape[1], self.center, self.fan), noise or row_noise(self.y)
        samples = Samples(np.nan_to_num(self.y)).without(np.isnan(self.y))
        directions = np.sort(self.angles % np.pi)
        tuning = _WEDGE_TUNING if np.diff(directions, append=directions[0] + np.pi).max() > _WEDGE else _TUNING
        return ForwardModel(A, samples, Noise(level, level), (0, 1), as_limits(self.limits), tuning, noise is not None)

    def identity(self, model: ForwardModel) -> tuple[np.ndarray, Operator, Box]:
        """What a checkpoint knows the problem by."""
        y, missing, _ = model.samples
        return y, model.A if missing is None else Mask(neutral(~missing)) @ model.A, Box(*self.limits)

    def blank(self) -> np.ndarray:
        return np.zeros((self.side, self.side), self.y.dtype)

    def can_halve(self) -> bool:
        return min(self.side, self.y.shape[1]) >= 256

    def coarse_start(self, job: Job) -> np.ndarray:
        """A start from the same scan with bins and pixels twice as wide, where a pass costs a quarter."""
        pairs = self.y[:, : self.y.shape[1] // 2 * 2].reshape(len(self.y), -1, 2).mean(axis=2)
        fan = None if self.fan is None else (self.fan[0] / 2, self.fan[1] / 2)
        limits = 2 * self.limits[0], 2 * self.limits[1]
        half = _Slice(pairs, self.angles, self.side // 2, (self.center - 0.5) / 2, fan, limits)
        deeper = half.can_halve()
        start = half.coarse_start(job) if deeper else half.blank()
        image = coarse_image(job, half.model(), start, 2 if deeper else 7, warmed_up=deeper) / 2
        places = np.clip((np.arange(self.side) - (self.side - 1) / 2) / 2 + (half.side - 1) / 2, 0, half.side - 1)
        left = np.minimum(places.astype(int), half.side - 2)
        past = (places - left).astype(image.dtype)
        image = image[left] + past[:, None] * (image[left + 1] - image[left])
        return image[:, left] + past * (image[:, left + 1] - image[:, left])


def scanner(side: int, angles: np.ndarray, bins: int, center: float, fan: tuple[float, float] | None) -> XRay:
    """The rays through an image whose pixels are as wide as a bin is at the axis."""
    spacing = 1.0 if fan is None else fan[1] / fan[0]
    in_pixels = None if fan is None else (fan[0] * spacing, fan[1] * spacing)
    return XRay((side, side), angles, bins=bins, center=center, spacing=spacing, fan=in_pixels)


def survey(
    read: Callable[[int], np.ndarray], rows: range, angles: np.ndarray, center: float | None, *, fan: bool
) -> float:
    """Check a scan's geometry and give its axis, from the sum of a few of its slices."""
    sinogram = sum(fill_gaps(read(row)) for row in rows[len(rows) // 16 :: -(-len(rows) // 8)])
    _check_scan(np.asarray(sinogram), angles)
    if center is None:
        center = float(np.clip(find_axis(np.asarray(sinogram), angles, fan=fan), 0, np.shape(sinogram)[1] - 1))
    return as_between("center", center, -0.5, np.shape(sinogram)[1] - 0.5)


def _check_scan(sinogram: np.ndarray, angles: np.ndarray) -> None:
    """Catch the usual mix-ups of axes and units."""
    views, bins = sinogram.shape
    if angles.shape != (views,):
        hint = ": the sinogram looks transposed, and must be (views, bins)" if angles.shape == (bins,) else ""
        raise ValueError(f"there are {angles.size} angles for {views} views{hint}")
    span = float(np.ptp(angles))
    if span > 4 * np.pi + 0.1:
        raise ValueError(
            f"the angles span {span:.4g} radians, so they look like degrees: convert them, or if they do "
            "cover that many turns, take them modulo one turn"
        )
    if views > 2 and span < np.radians(2 * np.pi + 0.1):
        raise ValueError(
            f"the angles span only {np.degrees(span):.3g} degrees, so radians seem to be taken for degrees"
        )
    if views == bins > 8:  # every view holds the object's whole mass
        down, across = (np.std(sinogram.sum(axis=axis)) for axis in (0, 1))
        if across > 10 * down and not is_truncated(sinogram.T):
            raise ValueError("the sinogram looks transposed: its columns have equal sums, as views do")


def _margin(sinogram: np.ndarray, side: int, center: float, fan: tuple[float, float] | None) -> int:
    """Pixels to solve for around the image, so that what the rays cross outside it is not forced inside."""
    bins = sinogram.shape[1]
    width = 3 * max(center + 0.5, bins - 0.5 - center) if is_truncated(sinogram) else bins
    if fan is not None:
        width = min(width, 1.4 * fan[1] - 2)  # the source must stay outside
    return max(0, math.ceil((width - side) / 2))
