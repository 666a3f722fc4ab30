"""Reading ahead and writing behind on threads, so that the work between them stays on the caller's."""

import queue
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def ahead(read: Callable[[Item], Value], items: Sequence[Item]) -> Generator[Value, None, None]:
    """`read` of each item. The next is read while the caller uses this one."""
    with ThreadPoolExecutor(1, "feasibly-reading") as pool:
        coming = [pool.submit(read, item) for item in items[:1]]
        for index in range(len(items)):
            coming[0].exception()
            coming += [pool.submit(read, item) for item in items[index + 1 : index + 2]]
            yield coming.pop(0).result()


class _AbandonedError(Exception):
    """The items' maker has failed, so the writer is to drop what it has."""


def behind(write: Callable[[Iterator[Item]], None], items: Iterable[Item], most: int) -> None:
    """Call `write` with the items, of which at most so many wait for it. A failure on either side ends both."""
    waiting: queue.Queue[Any] = queue.Queue(most)
    end: Any = None

    def taken() -> Iterator[Item]:
        while (item := waiting.get()) is not end:
            if isinstance(item, _AbandonedError):
                raise item
            yield item

    with ThreadPoolExecutor(1, "feasibly-writing") as pool:
        writing = pool.submit(write, taken())

        def hand(item: Any) -> bool:
            while not writing.done():
                with suppress(queue.Full):
                    waiting.put(item, timeout=0.1)
                    return True
            return False

        try:
            all(map(hand, items))
        except BaseException:
            hand(_AbandonedError())
            raise
        hand(end)
        writing.result()
