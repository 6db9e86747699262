"""Progress on stderr, with the time left."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

_SECONDS_BETWEEN_LINES = 10


class _Pace:
    """The share done and the time left, which counts down between updates."""

    def __init__(self) -> None:
        self._marks = deque([(0, time.monotonic())])
        self._percent, self._end = 0, math.inf

    def update(self, done: int, total: int) -> None:
        now, marks = time.monotonic(), self._marks
        # Go by the latest half of the work: compiling and small sizes slow the start.
        while len(marks) > 1 and marks[1][0] <= done / 2:
            marks.popleft()
        earlier, then = marks[0]
        marks.append((done, now))
        if done > earlier:
            self._percent = 100 * done // total
            self._end = now + (now - then) * (total - done) / (done - earlier)

    def __str__(self) -> str:
        if self._end == math.inf:
            return "starting"
        left = timedelta(seconds=round(min(max(self._end - time.monotonic(), 0), 1e9)))
        return f"{self._percent}% done, about {left} left"


@contextmanager
def show_progress(*, in_logs: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A bar on a terminal. Elsewhere, an occasional line if `in_logs`, or else nothing."""
    if sys.stderr.isatty():
        with _bar() as report:
            yield report
    else:
        yield _lines() if in_logs else None


@contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    pace = _Pace()
    columns: list[Any] = [BarColumn(), TextColumn("{task.fields[pace]}")]
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=None, pace=pace)

        def report(done: int, total: int) -> None:
            pace.update(done, total)
            bar.update(task, completed=done, total=total)

        yield report


def _lines() -> Callable[[int, int], None]:
    pace, due = _Pace(), 0.0

    def report(done: int, total: int) -> None:
        nonlocal due
        pace.update(done, total)
        if done == total or (100 * done >= total and time.monotonic() >= due):
            print(pace, file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return report
