"""Sizes, the limits of containers, and threads that read and write beside the work."""

import itertools
import math
import threading

import pytest

from feasibly.core import memory
from feasibly.core.relay import ahead, behind


@pytest.mark.parametrize(
    ("size", "count"),
    [("2G", 2**31), ("1.5 GiB", 3 * 2**29), ("500mb", 5e8), ("4096", 4096), (1e9, 1e9), ("1t", 2**40)],
)
def test_sizes(size, count):
    assert memory.as_bytes(size) == count
    assert count <= memory.as_bytes(memory.spelled(count)) < 1.1 * count


@pytest.mark.parametrize("size", ["", "G", "2X", "-1G", 0, math.nan, True, [1]])
def test_what_is_no_size_is_refused(size):
    with pytest.raises(ValueError, match="such as 2G"):
        memory.as_bytes(size)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_schedulers_limit_on_an_outer_group_counts(tmp_path, line, folder, limit, used):
    (tmp_path / "own").write_text(f"9:pids:/\n{line}\n")
    for group, most in (("job", "1000"), ("job/step", "max")):
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / limit).write_text(most + "\n")
        (tmp_path / folder / group / "memory.stat").write_text(f"file 500\n{used} 300\n")
    assert memory._left_in_groups(tmp_path / "own", tmp_path) == 700
    assert memory._left_in_groups(tmp_path / "none", tmp_path) == math.inf


def test_the_next_item_is_read_while_one_is_in_use():
    read = [threading.Event() for _ in range(4)]
    items = ahead(lambda k: read[k].set() or k, range(4))
    assert next(items) == 0 and read[1].wait(10) and not read[2].is_set()
    assert list(items) == [1, 2, 3]


def test_a_failure_of_the_writer_or_of_the_items_ends_both():
    written = []
    behind(written.extend, range(9), 2)
    assert written == list(range(9))
    with pytest.raises(ZeroDivisionError):
        behind(lambda items: [1 / (item - 3) for item in items], itertools.count(), 2)
    with pytest.raises(ZeroDivisionError):
        behind(lambda items: written.append(sum(items)), (1 / k for k in (2, 1, 0)), 2)
    assert len(written) == 9
