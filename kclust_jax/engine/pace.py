"""Batches of distances that are short enough for a time limit, however dear the metric."""

from collections.abc import Iterator

from kclust_jax.watch import Watch

FIRST = 4
"""The facilities of the first batch, before anything is known of the metric's speed."""
QUICK = 0.2
"""Seconds. After a batch that took less, the next is twice as large."""
OVERHEAD = 1.5
"""So it is if the last doubling raised the time less than this: a request's own cost dominates."""


class Pace:
    """Learns how many facilities' distances to ask for at once, up to `most`."""

    def __init__(self, most: int) -> None:
        self._most, self._size, self._at_half = most, min(FIRST, most), 0.0

    def batches(self, count: int, watch: Watch) -> Iterator[slice]:
        """Parts of `count` facilities. Raises `Stopped` between two if the run must end."""
        done = 0
        while done < count:
            watch.check()
            began, part = watch.seconds, slice(done, min(done + self._size, count))
            yield part
            seconds, done = watch.seconds - began, part.stop
            if part.stop - part.start == self._size:
                grows = seconds < max(QUICK, OVERHEAD * self._at_half)
                self._at_half = seconds if grows else 0.0
                self._size = min(self._size * (2 if grows else 1), self._most)
