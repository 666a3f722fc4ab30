"""The starting volume, by FDK: Feldkamp, Davis and Kress's filtered back-projection (J. Opt. Soc. Am. A 1, 1984).

The projector's adjoint already weights a voxel by the inverse square of its depth, as the rays thin out.
"""

import numpy as np

from feasibly.backends.numpy_backend import NUMPY
from feasibly.imaging.ct.back_projection import ramp
from feasibly.imaging.ct.cone.chunks import RowChunks
from feasibly.imaging.ct.cone.layout import CHUNK_ROWS
from feasibly.imaging.ct.cone.projector import Projector
from feasibly.imaging.ct.cone.survey import ConeScan
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps
from feasibly.imaging.partition.distributed.pieces import Pieces

_FADING = 0.35  # radians at each end of a short scan, over which its views give way to their conjugates
_LEAST_BLUR = 0.5  # voxels
_BLUR = 0.25  # of the distance between two views' rays at the rim


def _shares(orbit: Orbit, fan_angles: np.ndarray) -> np.ndarray:
    """The angle that each ray of a row stands for. Conjugate rays share theirs smoothly, as in Parker weighting."""
    order, gaps = np.argsort(orbit.angles % (2 * np.pi), kind="stable"), orbit.gaps()
    first, span = orbit.angles[orbit.in_order()[0]], 2 * np.pi - gaps.max()
    if not orbit.is_whole_turn() and len(gaps) > 1:
        gaps[gaps.argmax()] = span / (len(gaps) - 1)
    steps = np.empty(len(gaps))
    steps[order] = (gaps + np.roll(gaps, 1)) / 2

    def trust(angles: np.ndarray, in_fan: np.ndarray) -> np.ndarray:
        to_edge = np.minimum(in_fan - fan_angles[0], fan_angles[-1] - in_fan)
        room = to_edge / (np.ptp(fan_angles) or 1) + 0.5 / len(fan_angles)
        past = (angles - first + steps.min() / 2) % (2 * np.pi)
        inward = 1 if orbit.is_whole_turn() else np.minimum(past, span + steps.min() - past) / _FADING
        return np.sin(np.pi / 2 * np.clip(inward, 0, 1)) ** 2 * np.sin(np.pi / 2 * np.clip(4 * room, 0, 1)) ** 2

    direct = trust(orbit.angles[:, None], fan_angles)
    conjugate = trust(orbit.angles[:, None] + np.pi - 2 * fan_angles, -fan_angles)
    return steps[:, None] * direct / np.maximum(direct + conjugate, 1e-300)


class _Filter:
    def __init__(self, scan: ConeScan) -> None:
        assert scan.orbit.fan is not None
        self.far, self.level = scan.orbit.fan[1], scan.level
        self.places, live = np.arange(scan.bins) - scan.axis.center, np.ones(len(scan.orbit.angles), bool)
        live[scan.bad_views] = False
        self.shares = np.zeros((len(live), 1, scan.bins), scan.source.dtype)
        self.shares[live, 0] = _shares(scan.orbit.of(live), np.arctan(self.places / self.far))
        blur = max(_LEAST_BLUR, _BLUR * np.quantile(scan.orbit.gaps(), 0.75) * scan.side / 2)
        self.gains = ramp(scan.bins) * np.exp(-2 * (np.pi * blur * np.fft.rfftfreq(2 * scan.bins)) ** 2)

    def __call__(self, y: np.ndarray, rows: range) -> np.ndarray:
        """Beyond the detector's ends a view fades out, as an object that is cut off there would."""
        bins, heights = y.shape[2], np.array(rows)[:, None] - self.level
        cosines = (self.far / np.sqrt(self.far**2 + self.places**2 + heights**2)).astype(y.dtype)
        y = fill_gaps(y.reshape(-1, bins)).reshape(y.shape) * cosines * self.shares
        fading = np.cos(np.pi / 2 * np.minimum(np.arange(1, bins + 1) / (bins / 4), 1), dtype=y.dtype) ** 2
        waves = NUMPY.fft.rfft(np.concatenate([y, y[..., -1:] * fading + y[..., :1] * fading[::-1]], axis=2))
        return NUMPY.fft.irfft(waves * self.gains.astype(y.dtype))[..., :bins] * cosines


def back_projection(scan: ConeScan, slices: range, rows: range, chunks: RowChunks) -> Pieces:
    """Among all ranks. Where the object reaches past the rows, the outermost one is repeated."""
    slicing, layout, filtered = chunks.slicing, chunks.projector.layout, _Filter(scan)
    seeing, last = scan.rows_seeing(slices), len(layout.chunks) - 1
    lacking = rows.start - seeing.start, seeing.stop - rows.stop
    is_cut = scan.covered[0] or rows.start > 0, scan.covered[1] or rows.stop < len(scan.rows)
    extra = [-(-min(max(count, 0), len(slices)) // CHUNK_ROWS) for count in lacking]
    before, after = is_cut[0] * extra[0], is_cut[1] * extra[1]
    values = {}
    for index in chunks.projector.own:
        (y, weights), span = chunks.samples(index), layout.chunks[index]
        y = filtered(np.where(weights > 0, y, np.nan), rows[span.start : span.stop])
        values[before + index] = slicing.store.put(slicing.backend.asarray(y))
        for end, row, more in ((0, 0, range(before)), (last, -1, range(before + last + 1, before + last + 1 + after))):
            if index == end and more:
                repeated = slicing.backend.asarray(y[:, [row] * CHUNK_ROWS])
                values |= dict.fromkeys(more, slicing.store.put(repeated))
    edges = np.cumsum([0, *[CHUNK_ROWS] * before, *map(len, layout.chunks), *[CHUNK_ROWS] * after]).tolist()
    owners = [layout.owners[0]] * before + layout.owners + [layout.owners[-1]] * after
    longer = layout._replace(chunks=list(map(range, edges, edges[1:])), owners=owners)
    beam = scan.beam(slices, range(rows.start - CHUNK_ROWS * before, rows.stop + CHUNK_ROWS * after))
    return Projector(beam, slicing, longer).back_projected(values)
