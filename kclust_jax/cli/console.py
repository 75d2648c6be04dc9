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

TICK_SECONDS = 1.0
"""Between updates while a step reports nothing."""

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


class StatusLine:
    """What a long run is doing, on stderr. Its clock runs on through steps that report nothing."""

    def __init__(self, text: str) -> None:
        self._text, self._start = text, time.monotonic()
        self._due, self._drawn = QUIET_SECONDS, 0
        self._lock, self._ended = threading.RLock(), threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "StatusLine":
        self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._clock.join()
        if self._drawn:
            print(f"\r{' ' * self._drawn}\r", end="", file=sys.stderr)

    def _tick(self) -> None:
        while not self._ended.wait(TICK_SECONDS):
            self.show()

    def show(self, text: str | None = None) -> None:
        """Draw the line, with a new `text` if one is given, once that is due."""
        with self._lock:
            self._text = text or self._text
            if (seconds := time.monotonic() - self._start) < self._due:
                return
            line = f"{seconds:5.0f} s  {self._text}"
            if sys.stderr.isatty():
                print(f"\r{line.ljust(self._drawn)}", end="", file=sys.stderr, flush=True)
                self._due, self._drawn = seconds + REDRAW_SECONDS, len(line)
            else:
                self._due = seconds + LOG_SECONDS
                say(line)


def described(progress: Progress) -> str:
    cost = f"{progress.cost:.8g}" if math.isfinite(progress.cost) else "unknown"
    nodes = f"{progress.nodes:,} nodes, " if progress.nodes else ""
    return (
        f"{progress.stage}: {nodes}cost {cost}, bound {progress.lower_bound:.8g}, "
        f"gap {progress.gap:.3%}"
    )


@contextmanager
def watching() -> Iterator[Callable[[Progress], bool]]:
    """A callback for `solve`. One Ctrl-C ends the search early; a second gives up."""
    interrupted = False

    def interrupt(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def callback(progress: Progress) -> bool:
        line.show(described(progress))
        return interrupted

    in_charge = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, interrupt) if in_charge else None
    try:
        with StatusLine("starting") as line:
            yield callback
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, previous)
    if interrupted:
        say("interrupted: this is the best answer so far")
