"""Time to the error that ASTRA's SART reaches in ten sweeps."""

import sys
from collections.abc import Iterator

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.scoring import DATA, TOOTH_AXIS, astra_tooth, tooth_scorer

GOAL = 0.114


def measure(quick: bool) -> Iterator[Row]:
    if not (DATA / "tooth.h5").exists():
        print(f"skipped: {DATA} has no tooth.h5; set FEASIBLY_DATA", file=sys.stderr)
        return
    score, (y, angles) = tooth_scorer(), fs.imaging.read_scan(DATA / "tooth.h5", rows=0, every=6)
    steps = fs.imaging.ct(y, angles, center=TOOTH_AXIS, callback=lambda at: score(at.x) <= GOAL).iterations
    sweeps = (
        2 if quick else next((n for n in range(4, 10) if score(astra_tooth("SART", y, angles, 31 * n)) <= GOAL), 10)
    )
    race = Race(
        {
            "ours": lambda: fs.imaging.ct(y, angles, center=TOOTH_AXIS, callback=lambda at: at.iteration >= steps).x,
            "astra": lambda: astra_tooth("SART", y, angles, 31 * sweeps),
        },
        1 if quick else 5,
    )
    check(score(race.answers["ours"]) <= GOAL, "our error is above the goal")
    detail = f"{ms(race['ours'])} against {ms(race['astra'])} for {sweeps} sweeps"
    yield Row(
        f"Tooth, 31 views, to an error of {GOAL}",
        "times faster than ASTRA's SART",
        race["astra"] / race["ours"],
        3,
        None,
        detail,
        race.first_calls,
    )
