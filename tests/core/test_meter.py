"""Bars go only to a terminal, and a log gets a line now and then."""

import sys

import numpy as np

import feasibly as fs
from feasibly.core import meter

SETS = [fs.sets.Balls([[0, 0], [2, 0]], 1.01)]


def test_a_log_gets_whole_lines_and_none_from_a_quick_run(capsys, monkeypatch):
    fs.solve(SETS, [5, 5], progress=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(meter, "_SECONDS_A_LINE", 0)
    result = fs.imaging.denoise(np.random.default_rng(0).random((8, 8)), progress=True)
    text = capsys.readouterr().err
    assert "\r" not in text
    assert text.splitlines()[-1].startswith(f"recovering: {result.iterations} iterations in ")


def test_the_time_left_follows_from_the_share_that_is_done(capsys, monkeypatch):
    clock = iter([0, 600])
    monkeypatch.setattr(meter.time, "monotonic", lambda: next(clock))
    meter.Meter("reconstructing", "slices", 400).show(100, share=0.25)
    assert capsys.readouterr().err == "reconstructing: 100 of 400 slices in 10 min, about 30 min left\n"


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fs.solve(SETS, [5, 5], progress=True)
    assert "\rsolving" in capsys.readouterr().err
