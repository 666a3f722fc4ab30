"""From a model to a checked image, by the prior that was asked for."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_between
from feasibly.imaging.check import verdict
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.pictures.shapes import VARIATIONS_SHARE, has_solid_shapes
from feasibly.imaging.priors.patches import Denoiser, Shrinker
from feasibly.imaging.priors.plug_and_play import ROUNDS, Rounds, sharpened
from feasibly.imaging.priors.richardson_lucy import richardson_lucy
from feasibly.imaging.priors.total_variation import Refinement
from feasibly.imaging.priors.variation_weights import Settings
from feasibly.imaging.recovery import Recovery

PriorName = Literal["patches", "variation"]
PRIORS: tuple[PriorName, ...] = get_args(PriorName)


class Plan:
    """The options that say how to recover, checked."""

    def __init__(self, noise: Any, prior: Any, pilot: Any, default: PriorName) -> None:
        self.noise = None if noise is None else as_between("noise", noise, 0, math.inf)
        if prior is not None and prior not in PRIORS:
            raise ValueError(f"prior must be {' or '.join(map(repr, PRIORS))}, not {prior!r}")
        if pilot is not None and not callable(pilot):
            raise TypeError(f"pilot must be a function of an image and its noise level, not {type(pilot).__name__}")
        if pilot is not None and prior == "variation":
            raise ValueError("a pilot guides the prior 'patches': leave prior out")
        self.prior: PriorName = prior or (default if pilot is None else "patches")
        self.pilot: Denoiser | None = pilot
        self.is_open = prior is None and pilot is None  # whether the image may yet overrule the default

    @property
    def label(self) -> str:
        """What a checkpoint knows it by."""
        return "default" if self.is_open else self.prior if self.pilot is None else "pilot"


def check_scale(work: Fitting) -> None:
    """Squares of the data must neither overflow nor vanish."""
    largest = work.largest
    most = 1e13 if work.backend.is_single(work.dtype) else 1e130
    if largest and not 1 / most < largest < 100 * most:
        raise ValueError(f"the data's scale, {largest:.3g}, is out of reach of {work.dtype}: bring it nearer to 1")


def coarse_image(job: Job, model: ForwardModel, start: np.ndarray, stages: int, *, warmed_up: bool) -> np.ndarray:
    """A few stages on a coarser model, unseen by the user's sets and callback."""
    x = job.place(start)
    run = Refinement(Fitting(job, model, x.dtype), x, Settings(0.0, warming_up=not warmed_up), hidden=True)
    run.begin()
    while run.settings.stages < stages and not (run.settings.done or job.stopped):
        run.stage()
    return to_host(run.x)


class Recovering:
    """A run that can be saved after any stage or round, and cut short at any moment."""

    def __init__(self, work: Fitting, x: Array, settings: Settings, saved: dict[str, np.ndarray] | None) -> None:
        self.work, self.job, self.x, self.settings, self.saved = work, work.job, x, settings, saved or {}
        self.round = int(self.saved.get("round", 0))
        self.patched: np.ndarray | None = None  # the rounds' image, while another is made to mix with it
        if len(self.saved.get("outliers", ())):
            work.leave_out(self.saved["outliers"])

    def _save(self, state: Any, *, last: bool) -> None:
        more = {"round": self.round, "outliers": self.work.outliers}
        more |= {} if self.patched is None else {"patched": self.patched}
        self.job.save(self.x, self.settings, () if last else state, last=last, **more)

    def by(self, plan: Plan) -> None:
        model = self.work.model
        if plan.prior == "variation":
            self._by_variation()
        elif model.psf is None:
            self._by_variation()
            self._by_rounds(plan.pilot, from_afar=False)
        elif not model.blurs:
            self._by_shrinking(plan.pilot)
        else:
            if not self.round:  # what a version-1 checkpoint says of its stages no longer counts
                self.settings = Settings(0.0)
            self._by_rounds(plan.pilot, from_afar=not self.saved)
            if plan.is_open and not (model.scattered or self.job.stopped):
                self._with_variation_if_solid()

    def _with_variation_if_solid(self) -> None:
        self.patched = self.saved["patched"] if "patched" in self.saved else to_host(self.x)
        tile, shown = self.work.model.tile, self.job.window._replace(colour=False).show(self.work.backend, self.patched)
        if has_solid_shapes(shown) if tile is None else tile.is_solid:
            self._by_variation()
            self.x = VARIATIONS_SHARE * self.x + (1 - VARIATIONS_SHARE) * self.job.place(self.patched)
        self.patched = None

    def _by_variation(self) -> None:
        if self.settings.done or self.job.stopped:
            return
        if self.work.model.blurs and not (self.saved or self.round):
            self.x = sharpened(self.work, self.x)
        if self.work.model.blurs:
            self.settings = self.settings._replace(warming_up=False)
        run = Refinement(self.work, self.x, self.settings)
        run.begin(self.saved)
        while not (self.settings.done or self.job.stopped):
            run.stage()
            self.x, self.settings = run.x, run.settings
            self._save(run.memory, last=self.settings.done)

    def _by_rounds(self, pilot: Denoiser | None, *, from_afar: bool) -> None:
        """An image that is good already skips the rounds that would only coarsen it."""
        if not (self.round or from_afar):
            self.round = ROUNDS // 2
        if self.round >= ROUNDS or self.job.stopped:
            return
        rounds = Rounds(self.work, self.x, self.settings.noise, pilot)
        rounds.state = self.job.restored(rounds.state, self.saved) or rounds.state
        while self.round < ROUNDS and rounds.level and not self.job.stopped:
            self.job.reached((self.round + 1) / (ROUNDS + 1))
            rounds.advance(self.round)
            self.x, self.round = rounds.state.x, self.round + 1
            if self.round < ROUNDS:
                self._save(rounds.state, last=False)
        del rounds
        if self.work.model.scattered and not self.job.stopped:
            self.x = richardson_lucy(self.work, self.x)
        self._save((), last=True)

    def _by_shrinking(self, pilot: Denoiser | None) -> None:
        """Without an operator there is nothing to iterate."""
        model, noise = self.work.model, self.work.model.noise
        if self.round < ROUNDS and noise.level and noise.dct_variances is not None:
            y = self.job.place(model.samples.values)
            relative_variance = None if noise.relative_variance is None else self.job.place(noise.relative_variance)
            self.x = Shrinker(self.job, y, model.axes, model.basis, relative_variance, pilot).fully(
                y, noise.dct_variances
            )
            self.round = ROUNDS
            self.job.moved(self.x, self.x - y, 1)
            self._save((), last=True)


def recover(
    job: Job,
    model: ForwardModel,
    start: np.ndarray | Callable[[], np.ndarray],
    plan: Plan,
    identities: Iterable[tuple[Any, ...]],
    adopt: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]] | None = None,
) -> Recovery:
    """`start` is an image, or a function that makes a good one and is not called when resuming.

    `adopt` makes a checkpoint's content fit the model, where that is not settled by the identities alone.
    """
    saved = job.resume(((*identity, plan.noise) for identity in identities), plan.label)
    saved = saved if saved is None or adopt is None else adopt(saved)
    job.warnings += model.doubts
    with job, job.backend.context():
        x = job.place(saved["x"] if saved is not None else start() if callable(start) else start)
        settings = (
            Settings(0.0, warming_up=not callable(start)) if saved is None else Settings(*saved["numbers"].tolist())
        )
        run = Recovering(Fitting(job, model, x.dtype), x, settings, saved)
        del x, start
        check_scale(run.work)
        try:
            run.by(plan)
        except KeyboardInterrupt:
            job.stopped = True
        return verdict(run.work, run.x, run.settings.noise)
