"""Text for a person at a terminal."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kclust_jax.results import Progress

QUIET_SECONDS = 2.0
"""A run shorter than this shows no progress."""

REDRAW_SECONDS = 0.2
"""Between updates of the one line on a terminal."""

LOG_SECONDS = 5.0
"""Between lines when stderr is a file."""


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def figure(value: float) -> str:
    """A cost, with the digits that matter and no exponent at everyday sizes."""
    return f"{value:.14g}" if abs(value) >= 1e6 else f"{value:.10g}"


def print_rows(rows: Sequence[Sequence[str]]) -> None:
    """Print `rows` in columns that line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


class _Watcher:
    """Shows progress, and asks the solver to stop once Ctrl-C was pressed."""

    def __init__(self) -> None:
        self._interrupted = False
        self._start = time.monotonic()  # a sweep's own clock starts again at each k
        self._due = QUIET_SECONDS
        self._drawn = 0

    def __call__(self, progress: Progress) -> bool:
        if (seconds := time.monotonic() - self._start) >= self._due:
            known = math.isfinite(progress.cost)
            line = (
                f"{seconds:5.0f} s  {progress.stage}: "
                f"cost {f'{progress.cost:.8g}' if known else 'unknown'}, "
                f"bound {progress.lower_bound:.8g}, gap {progress.gap:.3%}"
            )
            if sys.stderr.isatty():
                print(f"\r{line.ljust(self._drawn)}", end="", file=sys.stderr, flush=True)
                self._due, self._drawn = seconds + REDRAW_SECONDS, len(line)
            else:
                say(line)
                self._due = seconds + LOG_SECONDS
        return self._interrupted

    def interrupt(self, *_: Any) -> None:
        self._interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def finish(self) -> None:
        if self._drawn:
            print(f"\r{' ' * self._drawn}\r", end="", file=sys.stderr)
        if self._interrupted:
            say("interrupted: this is the best answer so far")


@contextmanager
def watching() -> Iterator[Callable[[Progress], bool]]:
    """A callback for `solve`. One Ctrl-C ends the search early; a second gives up."""
    watcher = _Watcher()
    in_charge = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, watcher.interrupt) if in_charge else None
    try:
        yield watcher
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, previous)
    watcher.finish()
