"""A real scan from few views: whole calls against ASTRA's SART and against svmbir."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.scoring import DATA, TOOTH_AXIS, astra_tooth, tooth_scorer

GOAL = 0.088
_SVMBIR_TUNED = {"sharpness": 2.0}  # the best that was tried, judged by the reference


def _svmbir(y: np.ndarray, angles: np.ndarray, cache: str, **options: float) -> np.ndarray:
    import svmbir

    middle = (y.shape[1] - 1) / 2
    image = svmbir.recon(
        y[:, None], angles, center_offset=TOOTH_AXIS - middle, svmbir_lib_path=cache, verbose=0, **options
    )
    return image[0].T


def measure(quick: bool) -> Iterator[Row]:
    if not (DATA / "tooth.h5").exists():
        print(f"skipped: {DATA} has no tooth.h5; set FEASIBLY_DATA", file=sys.stderr)
        return
    score, (y, angles) = tooth_scorer(), fs.imaging.read_scan(DATA / "tooth.h5", rows=0, every=6)
    sweeps = 1 if quick else 10
    with tempfile.TemporaryDirectory() as cache:  # svmbir's first call builds its matrix, and is timed apart
        peers = {f"{sweeps} sweeps of ASTRA's SART": lambda: astra_tooth("SART", y, angles, len(y) * sweeps)}
        if not quick:
            peers["svmbir by default"] = lambda: _svmbir(y, angles, cache)
            peers["svmbir tuned"] = lambda: _svmbir(y, angles, cache, **_SVMBIR_TUNED)
        race = Race({"ours": lambda: fs.imaging.ct(y, angles).x, **peers}, 1 if quick else 2)
    errors = {name: score(answer) for name, answer in race.answers.items()}
    check(errors["ours"] <= GOAL, f"our error is {errors['ours']:.4f}, above the goal")
    for name in peers:
        detail = (
            f"{ms(race['ours'])} for an error of {errors['ours']:.3f} against {ms(race[name])} for {errors[name]:.3f}"
        )
        target = 3 if "SART" in name else None
        yield Row(
            "Tooth, 31 views",
            f"times faster than {name}",
            race[name] / race["ours"],
            target,
            None,
            detail,
            race.first_calls,
        )
