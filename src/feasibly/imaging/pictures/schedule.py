"""Which priors a picture is given, and in what order."""

from collections.abc import Iterator

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.pictures.linear_light import in_linear_light
from feasibly.imaging.pictures.picture import Character
from feasibly.imaging.pictures.psf import spread
from feasibly.imaging.pictures.shapes import has_diffuse_light, has_solid_shapes
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.plug_and_play import HALFWAY, ROUNDS, Denoising, PlugAndPlay, sharpened
from feasibly.imaging.priors.richardson_lucy import RichardsonLucy
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.runner import Schedule
from feasibly.imaging.state import Settings, State

# For solid shapes, either prior alone can be several dB behind the other, and a mixture is near the better one.
_SHARE_OF_VARIATION = 0.6
# In linear light the coarsest rounds cost clipped highlights over 0.5 dB, on the pictures of bench/gamma.py --seen.
_FIRST_ROUND_IN_LIGHT = 5


def schedule_for(plan: Plan, character: Character) -> Schedule:
    def priors(data: DataTerm, state: State) -> Iterator[Prior]:
        if not data.model.blurs:
            yield TotalVariation(data) if plan.prior == "variation" else Denoising(data, plan)
        elif plan.prior == "variation":
            if not state.resumed:
                state.x = sharpened(data, state.x)
            yield _warmed_up(data, state)
        else:
            yield from _deblurring(data, state, plan, character)

    return priors if character.transfer is None else in_linear_light(priors, character.transfer)


def _warmed_up(data: DataTerm, state: State) -> Prior:
    state.settings = state.settings._replace(warming_up=False)
    return TotalVariation(data)


def _deblurring(data: DataTerm, state: State, plan: Plan, character: Character) -> Iterator[Prior]:
    """Plug-and-play; then Richardson-Lucy for stars, or a mixture with total variation for solid shapes."""
    had_rounds = state.round >= ROUNDS
    if not state.round:  # a checkpoint without rounds has a good image, but the settings of another prior
        state.settings = Settings()
    is_linear = character.transfer is None
    yield PlugAndPlay(data, plan, first_round=HALFWAY if state.resumed else 0 if is_linear else _FIRST_ROUND_IN_LIGHT)
    limits = data.model.limits
    if character.scattered and limits.is_sky and np.isfinite(limits.lower).all():  # a channel may have no sky
        # Richardson-Lucy multiplies light, and not code values.
        if not had_rounds and is_linear and not _is_diffuse(data, state):
            yield from _for_stars(data, character.star_width)
    elif plan.is_open:
        yield from _for_solid_shapes(data, state, character.is_solid)


def _is_diffuse(data: DataTerm, state: State) -> bool:
    assert data.model.psf is not None
    light = to_host(state.x) - data.model.limits.lower
    return has_diffuse_light(light, spread(data.model.psf), data.model.noise.level)


def _for_stars(data: DataTerm, width: float | None) -> Iterator[Prior]:
    assert data.model.psf is not None
    yield RichardsonLucy(data)
    if width is not None:
        yield RichardsonLucy(data, width, spread(data.model.psf))


def _for_solid_shapes(data: DataTerm, state: State, is_solid: bool | None) -> Iterator[Prior]:
    if state.settings.done and state.patched is None:  # the checkpoint has the mixture
        return
    patched = to_host(state.x) if state.patched is None else state.patched
    if is_solid is None:
        is_solid = has_solid_shapes(to_host(data.job.window._replace(colour=False).show(data.backend, patched)))
    if is_solid:
        state.patched = patched
        yield _warmed_up(data, state)
        state.x = _SHARE_OF_VARIATION * state.x + (1 - _SHARE_OF_VARIATION) * data.job.place(patched)
    state.patched = None
