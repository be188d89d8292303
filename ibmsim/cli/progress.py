"""Progress on standard error: a bar on a terminal, lines in a log, and a warning if the wait will be long."""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ibmsim.cli import screen

if TYPE_CHECKING:
    from rich.console import Console

Tell = Callable[[str, float | None], None]  # takes the stage, and the share that is done if that is known

_LOG_SECONDS = 60  # between lines where there is no terminal
_TRIAL_SECONDS = 4  # of progress, before a long wait is foretold
_WINDOW_SECONDS = 60  # the pace is measured over at most this much of the past
_LONG_SECONDS = 3600  # a wait that is worth a warning
_UNITS = (("year", 365.25 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


class Forecast:
    """The time that is left at the recent pace."""

    def __init__(self) -> None:
        self._stage = ""
        self._seen: deque[tuple[float, float]] = deque()  # times and shares

    def add(self, stage: str, share: float | None) -> None:
        """Note the progress. Another stage, or a solver that starts again, begins a new forecast."""
        now, seen = time.monotonic(), self._seen
        if stage != self._stage or share is None or (seen and share < seen[0][1]):
            seen.clear()
        self._stage = stage
        # Only changes count: reports may be seconds apart, and a state of no change says nothing of the pace.
        if share is not None and (not seen or share != seen[-1][1]):
            seen.append((now, share))
        while len(seen) > 2 and seen[1][0] < now - _WINDOW_SECONDS:
            seen.popleft()

    def seconds_left(self, watched: float) -> float | None:
        """None until progress has been seen for `watched` seconds."""
        if len(self._seen) < 2:
            return None
        (start, before), (end, share) = self._seen[0], self._seen[-1]
        if end - start < watched or share <= before:
            return None
        return (end - start) * (1 - share) / (share - before)


def in_words(seconds: float) -> str:
    """A duration to two digits, in the largest unit of which there are two."""
    unit, size = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    amount = float(f"{seconds / size:.2g}")
    return screen.count(math.ceil(amount - 0.5), unit) if amount < 1e9 else f"{amount:.0e} {unit}s"


@contextlib.contextmanager
def progress_bar(quiet: bool = False) -> Iterator[Tell]:
    """The function to tell of progress. Even if `quiet`, it warns once of a wait of over an hour."""
    forecast, warned, console = Forecast(), False, screen.console(stderr=True)
    display = _bar(forecast, console) if console.is_interactive and not quiet else _log(forecast)
    with display as show:

        def tell(stage: str, share: float | None) -> None:
            nonlocal warned
            forecast.add(stage, share)
            # A solver refines its grid as it goes, so its early pace says little.
            watched = _WINDOW_SECONDS / 2 if stage.endswith("Solving") else _TRIAL_SECONDS
            if not warned and (left := forecast.seconds_left(watched) or 0) > _LONG_SECONDS:
                warned = True
                text = f"At this pace the work will take about {in_words(left)} more."
                if stage.endswith("Simulating"):
                    text += " A smaller population, an earlier time.end or fewer replicates would shorten it."
                screen.warn(text, console)
            if not quiet:
                show(stage, share)

        yield tell


@contextlib.contextmanager
def _bar(forecast: Forecast, console: Console) -> Iterator[Tell]:
    """A bar that is redrawn in place, and gone at the end."""
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
    )
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=5) as bar:
        task, latest = bar.add_task("Reading", total=None, left=""), None

        def show(stage: str, share: float | None) -> None:
            nonlocal task, latest
            if (share is None) != (latest is None) or (share or 0) < (latest or 0) - 0.05:  # a new start
                bar.remove_task(task)
                task = bar.add_task("", total=None if share is None else 1, left="")
            latest = share
            bar.update(task, description=screen.printable(stage), completed=share, left=_left(forecast))

        yield show


@contextlib.contextmanager
def _log(forecast: Forecast) -> Iterator[Tell]:
    """A line a minute."""
    due = time.monotonic() + _LOG_SECONDS

    def show(stage: str, share: float | None) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            done = stage if share is None else f"{stage}: {share:.1%}"
            screen.remark(", ".join(filter(None, [done, _left(forecast)])))

    yield show


def _left(forecast: Forecast) -> str:
    """The time left in words, or nothing while it is unknown."""
    left = forecast.seconds_left(watched=1)
    return "" if left is None else f"about {in_words(left)} left"
