"""Any operator, against total variation tuned on the truth: python -m bench.reconstruct [--variant N] [NAME ...]."""

import argparse
import math
import sys
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import feasibly as fs
from bench.forward_models import MODELS, Problem, problem

LEAST_MEAN_GAIN, MOST_LOSS, MOST_PASSES = 0.3, 0.4, 400
_BATCH, _MOST_BATCHES = 100, 100
_SETTLED = 0.004  # the move in a batch of steps, as a share of the distance from the truth
_RELAXATION = 1.8


class Counted(LinearOperator):
    """A pass is one product with A and one with its adjoint."""

    def __init__(self, A: Any) -> None:
        super().__init__(A.dtype, A.shape)
        self.inner, self.passes = aslinearoperator(A), 0.0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.passes += 0.5
        return self.inner.matvec(x)

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.passes += 0.5
        return self.inner.rmatvec(y)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """For a peak of 1, and for complex images too."""
    return float(-10 * np.log10(np.mean(np.abs(image - truth) ** 2)))


def _gradient(x: np.ndarray) -> np.ndarray:
    slopes = np.zeros((x.ndim, *x.shape), x.dtype)
    for axis, own in enumerate(slopes):
        along = x.swapaxes(0, axis)
        np.subtract(along[1:], along[:-1], out=own.swapaxes(0, axis)[:-1])
    return slopes


def _divergence(slopes: np.ndarray) -> np.ndarray:
    x = slopes.sum(axis=0)
    for axis, own in enumerate(slopes):
        x.swapaxes(0, axis)[1:] -= own.swapaxes(0, axis)[:-1]
    return x


class TotalVariation:
    """Minimises |A x - y|^2 / 2 + weight * (the sum of the slopes' lengths) by Chambolle and Pock's method.

    Each solve starts where the last one ended. The truth only sets the steps' sizes and says when to stop.
    """

    def __init__(self, task: Problem) -> None:
        self.A, self.y, self.truth = aslinearoperator(task.A), task.y, task.truth
        probe = np.random.default_rng(0).random(self.truth.size) - 0.4
        for _ in range(60):
            probe = self.A.rmatvec(self.A.matvec(probe / np.linalg.norm(probe)))
        self.gain = 1.02 * float(np.linalg.norm(probe))
        self.x = np.full_like(self.truth, self.truth.mean())
        self.pulls, self.fluxes = np.zeros_like(self.y), _gradient(self.x)

    def solve(self, weight: float) -> np.ndarray:
        A, x, pulls, fluxes = self.A, self.x, self.pulls, self.fluxes
        step = 0.015 * float(self.truth.std()) / weight
        for_data, for_slopes = 0.7 / (step * self.gain), 0.3 / (step * 4 * x.ndim)
        for _ in range(_MOST_BATCHES):
            before = x.copy()
            for _ in range(_BATCH):
                move = step * (_divergence(fluxes) - A.rmatvec(pulls).reshape(x.shape))
                ahead = x + 2 * move
                pulls += _RELAXATION * for_data / (1 + for_data) * (A.matvec(ahead.ravel()) - self.y - pulls)
                trial = fluxes + _gradient(for_slopes * ahead)
                trial *= _RELAXATION * weight / np.maximum(np.sqrt((trial * trial.conj()).real.sum(axis=0)), weight)
                fluxes *= 1 - _RELAXATION
                fluxes += trial
                x += _RELAXATION * move
            if np.linalg.norm(x - before) <= _SETTLED * np.linalg.norm(x - self.truth):
                break
        return x.copy()


def best_total_variation(task: Problem) -> tuple[float, float]:
    """The highest PSNR, and its weight to within a factor of 1.1."""
    solver, scores = TotalVariation(task), {}
    column = np.linalg.norm(task.A @ np.random.default_rng(0).choice([-1.0, 1.0], task.truth.size))
    first = max(task.noise, 1e-4 * float(task.y.std())) * float(column) / math.sqrt(task.truth.size) / 4

    def score(octaves: float) -> float:
        if octaves not in scores:
            scores[octaves] = psnr(solver.solve(first * 2**octaves), task.truth)
        return scores[octaves]

    best = 0.0
    for stride in (1, 0.5, 0.25):
        for sign in (1, -1):
            # Without much noise the score creeps up for ever as the weight falls.
            while abs(best) < 10 and score(best) + 0.002 < score(best + sign * stride):
                best += sign * stride
    return max(scores.values()), first * 2**best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODELS))
    parser.add_argument(
        "--variant", type=int, default=30, help="picks scenes and noise; those below 30 were seen in tuning"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in MODELS]:
        parser.error(f"no operator is named {unknown[0]}: choose from {', '.join(MODELS)}")

    print("| Operator | Scene | Noise | feasibly | Tuned total variation | Difference | Passes |\n" + "|---" * 7 + "|")
    gains, passes = [], []
    for name in options.names or MODELS:
        task = problem(name, options.variant)
        A = Counted(task.A)
        result = fs.imaging.reconstruct(A, task.y, shape=task.truth.shape)
        ours = psnr(result.x, task.truth)
        for doubt in result.warnings:
            print(f"{name}: {doubt}", file=sys.stderr)
        peer = best_total_variation(task)[0]
        gains.append(ours - peer)
        passes.append(A.passes)
        figures = f"{task.share:.1%} | {ours:.2f} | {peer:.2f} | {ours - peer:+.2f} | {A.passes:.0f}"
        print(f"| `{name}` | {task.scene} | {figures} |", flush=True)
    met = np.mean(gains) >= LEAST_MEAN_GAIN and min(gains) >= -MOST_LOSS and max(passes) <= MOST_PASSES
    print(
        f"\n{'Met' if met else 'Missed'}: {np.mean(gains):+.2f} dB on average (at least {LEAST_MEAN_GAIN:+}), "
        f"{min(gains):+.2f} dB at worst (at least {-MOST_LOSS:+}), {max(passes):.0f} passes (at most {MOST_PASSES})."
    )


if __name__ == "__main__":
    main()
