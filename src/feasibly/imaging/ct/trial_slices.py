"""What a few slices tell of a whole volume: whether neighbours are alike, and how much to smooth."""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.confirmation import Confirmation, confirmation
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, height
from feasibly.imaging.ct.volume import Volume
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.model import Smoothing
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.runner import run
from feasibly.imaging.state import State

_PAIRS = 9  # of neighbouring rows that are looked at
_EMPTY = 0.2  # of the highest sinogram
_MOST_UNLIKE = 1.5  # steps from row to row over steps from bin to bin; beyond it, joining slices blurs them
_ROWS_A_TRIAL = 32
_MOST_TRIALS = 3
# A third direction of slopes smooths more, so a volume takes these shares of a slice's weight and Huber threshold.
_OF_WEIGHT = 0.68
_OF_THRESHOLD = 0.7
_OF_THRESHOLD_IF_SPARSE = 0.4  # which lowers the error from few views, at the price of more passes


class _RowProbe(NamedTuple):
    along: float  # the root mean square of the steps from bin to bin
    across: float  # the same to the next row
    height: float
    row: int


def _probe(volume: Volume, index: int) -> _RowProbe:
    sinogram, following = (fill_gaps(volume.read(row)) for row in volume.rows[index : index + 2])
    if volume.axis.tilt:
        from scipy.ndimage import shift

        following = shift(following, (0, -volume.axis.tilt), order=1, mode="nearest")
    steps = np.diff(sinogram) if sinogram.shape[1] > 1 else 0 * sinogram, following - sinogram
    along, across = (float(np.sqrt(np.mean(np.var(step, axis=1, dtype=np.float64)))) for step in steps)
    return _RowProbe(along, across, height(sinogram), volume.rows[index])


def trial_rows(volume: Volume) -> list[int]:
    """Typical rows of those that show the object; or none, if the slices are too far apart to help each other."""
    parts = np.array_split(np.arange(len(volume.rows) - 1), min(_PAIRS, len(volume.rows) - 1))
    probes = [_probe(volume, int(part[len(part) // 2])) for part in parts]
    highest = max(probe.height for probe in probes)
    probes = sorted(probe for probe in probes if probe.height > _EMPTY * highest and probe.along)
    if not probes or np.median([probe.across / probe.along for probe in probes]) > _MOST_UNLIKE:
        return []
    count = min(_MOST_TRIALS if len(volume.rows) >= _MOST_TRIALS * _ROWS_A_TRIAL else 1, len(probes))
    return [probes[(2 * k + 1) * len(probes) // (2 * count)].row for k in range(count)]


class _Solved(NamedTuple):
    data: DataTerm
    state: State
    prior: TotalVariation

    def confirmation(self) -> Confirmation:
        return confirmation(self.data.model, self.data, self.state.x, lambda data, state: [TotalVariation(data)])


def _solved(volume: Volume, job: Job, row: int) -> _Solved:
    whole, job = volume.slice_of(volume.examined(row)), job.unseen(stoppable=False)
    job.sets = []
    state = whole.start(job)
    data = DataTerm(job, whole.model(volume.plan.noise).with_noise_times(volume.confirmed.factor), state.x.dtype)
    run(job, state, [prior := TotalVariation(data)])
    return _Solved(data, state, prior)


def confirmed_on(volume: Volume, job: Job, row: int) -> Confirmation:
    """What held-out views say of this row, solved alone."""
    return _solved(volume, job, row).confirmation()


def settled_smoothing(volume: Volume, job: Job, rows: list[int]) -> Smoothing:
    """From the rows, solved alone. The first also confirms the volume's noise level and geometry."""
    found: list[Smoothing] = []
    with job.backend.context():
        for row in rows:
            solved = _solved(volume, job, row)
            if not found:
                volume.confirmed = solved.confirmation()
                solved = solved if volume.confirmed.factor == 1 else _solved(volume, job, row)
            found.append(solved.prior.smoothing(solved.state))
    found.sort(key=lambda smoothing: smoothing.weight)
    noise, threshold, weight = found[len(found) // 2]
    share = _OF_THRESHOLD_IF_SPARSE if volume.orbit.is_sparse(volume.side) else _OF_THRESHOLD
    return Smoothing(noise, share * threshold, _OF_WEIGHT * weight)
