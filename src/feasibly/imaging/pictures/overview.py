"""What all tiles of a picture share, settled on a sample of it."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.files.maps import copied
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel, Smoothing
from feasibly.imaging.pictures.bad_pixels import SharperThanBlur
from feasibly.imaging.pictures.picture import ChannelsFirst, Character
from feasibly.imaging.pictures.restoring import Restoring
from feasibly.imaging.pictures.schedule import schedule_for
from feasibly.imaging.pictures.shapes import has_solid_shapes
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.variation_weights import smoothing_for
from feasibly.imaging.runner import run
from feasibly.imaging.samples import no_samples
from feasibly.imaging.state import Settings

_SAMPLED_SIDE = 384  # at most, of the blocks that show the noise
_TRIED = 2**18  # pixels that are solved on trial, in blocks of the next two sizes
_TRIED_SIDE = 128
_TRIED_DEPTH = 4
_STRIDES = np.array([0.8191725134, 0.6710436067, 0.5497004779])  # their multiples cover a cube evenly (Roberts's R3)


class Source(NamedTuple):
    """A picture that is read in parts. `space` has its planes, rows and columns."""

    image: Any
    colour: bool

    @property
    def ndim(self) -> int:
        return len(self.image.shape) - self.colour

    @property
    def space(self) -> Shape:
        return (1, *self.image.shape[: self.ndim])[-3:]

    @property
    def channels(self) -> int:
        return int(self.image.shape[-1]) if self.colour else 1

    def as_stack(self, image: np.ndarray) -> np.ndarray:
        """An array with the picture's axes, with one for planes in any case."""
        return image if self.ndim == 3 else image[None]

    def read(self, box: tuple[slice, ...]) -> np.ndarray | None:
        """In the stored type, or None if no sample is usable."""
        part = copied(np.asanyarray(self.image[box[-self.ndim :]]))
        return part if np.ma.filled(np.isfinite(part), fill_value=False).any() else None


def _blocks(source: Source, wanted: Shape, most: int) -> list[np.ndarray]:
    """Of about so many pixels in all, from all over the picture."""
    space, shape = np.array(source.space), np.minimum(source.space, wanted)
    counts, limit = -(-space // shape), max(most // math.prod(shape.tolist()), 4)
    if math.prod(source.space) <= most:  # each pixel counts once
        shape, limit = np.maximum(space // counts, shape // 2), int(counts.prod())
        shares = np.array([*itertools.product(*((np.arange(n) + 0.5) / n for n in counts))])
    else:  # spares for those that turn out to be blank
        shares = (0.5 + np.arange(16 * limit)[:, None] * _STRIDES) % 1
    corners = np.clip(shares * space - shape / 2, 0, space - shape).astype(int)
    boxes: Any = (tuple(map(slice, corner, corner + shape)) for corner in corners)
    found = [*itertools.islice((part for part in map(source.read, boxes) if part is not None), limit)]
    if not found:
        raise no_samples("image")
    return found


def tried_shape(source: Source, psf: np.ndarray) -> Shape:
    widths = (1, 1, *psf.shape)[-3:]
    wanted = max(_TRIED_DEPTH, widths[0]), *(max(_TRIED_SIDE, 3 * width) for width in widths[1:])
    return tuple(map(min, source.space, wanted))


class Overview(NamedTuple):
    character: Character
    smoothing: Smoothing | None = None  # for noise of the character's level

    def model(
        self, task: Restoring, job: Job, picture: ChannelsFirst, core: tuple[slice, ...] = (), origin: Any = (0, 0)
    ) -> ForwardModel:
        """For the tile whose first row and column are at `origin`. No other accounts for its `core`."""
        model, smoothing = task.model(job, picture, self.character)[0], self.smoothing
        if smoothing is not None:
            louder = self.loudness(model)
            smoothing = smoothing._replace(noise=smoothing.noise * louder, weight=smoothing.weight * louder**2)
        rule = SharperThanBlur(origin) if model.blurs else model.outlier_rule
        return model._replace(contrast=self.character.contrast, counted=core, outlier_rule=rule, smoothing=smoothing)

    def loudness(self, model: ForwardModel) -> float:
        """The ratio of a tile's noise level to the whole picture's."""
        return model.noise.level / self.character.noise.level if self.character.noise.level else 1.0


def _character(source: Source, task: Restoring, pixels: int) -> Character:
    if math.prod(source.space) <= pixels:
        sample = copied(np.asanyarray(source.image[...]))
    else:
        side = min(_SAMPLED_SIDE, math.isqrt(pixels // 8))
        blocks = _blocks(source, (1, side, side), pixels)
        sample = np.ma.concatenate([block if source.ndim == 3 else block[None] for block in blocks])
    return ChannelsFirst(sample, source.colour).examine(task.kernel, task.plan.noise, task.gamma)[0]


class _Trial(NamedTuple):
    shown: np.ndarray
    settings: Settings  # with the variation of one pixel, and the noise where it is as loud as the whole's


def _tried(view: Overview, task: Restoring, job: Job, picture: ChannelsFirst, prior: str) -> tuple[_Trial, DataTerm]:
    job = job.unseen(stoppable=False)
    model = view.model(task, job, picture)
    state = task.start(job, model)
    data = DataTerm(job, model, state.x.dtype)
    run(job, state, schedule_for(Plan(task.plan.noise, prior, "patches"), view.character)(data, state))
    settings, pixels = state.settings, math.prod(state.x.shape[axis] for axis in model.axes)
    noise, variation = settings.noise / (view.loudness(model) or 1), settings.variation / pixels
    shown = job.backend.to_numpy(job.window._replace(colour=False).show(job.backend, state.x))
    return _Trial(shown, settings._replace(noise=noise, variation=variation)), data


def overview(source: Source, task: Restoring, job: Job, pixels: int) -> Overview:
    """The noise is read from about so many pixels."""
    view, plan = Overview(_character(source, task, pixels)._replace(is_solid=False)), task.plan
    may_be_solid = plan.is_open and task.kernel.size > 1 and not view.character.scattered
    if not (may_be_solid or plan.prior == "variation"):
        return view
    blocks = _blocks(source, tried_shape(source, task.kernel), _TRIED)
    pictures = [ChannelsFirst(block, source.colour) for block in blocks]
    with job.backend.context():
        if may_be_solid:
            shown = np.stack([_tried(view, task, job, picture, "patches")[0].shown for picture in pictures])
            if not has_solid_shapes(shown):
                return view
        found = []
        for picture in pictures:
            (_, settings), data = _tried(view, task, job, picture, "variation")
            found.append((settings.noise, settings.smoothing, settings.variation))
        # The weights of a picture that has the mean of their slopes and noise.
        (noises, smoothings, slopes), model = np.transpose(found), data.model
        louder, pixels = view.loudness(model) or 1, math.prod(model.A.input_shape[axis] for axis in model.axes)
        mean = Settings(
            louder * math.sqrt(np.mean(noises**2)), min(smoothings), pixels * np.mean(slopes), warming_up=False
        )
        noise, threshold, weight = smoothing_for(data, Response(data), mean)
    character = view.character._replace(is_solid=may_be_solid)
    return Overview(character, Smoothing(noise / louder, threshold, weight / louder**2))
