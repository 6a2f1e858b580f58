"""The time limit and the progress of a long job."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# Called with what is being done, and the share of the whole job that is over.
Progress = Callable[[str, float], None]


class OutOfTime(Exception):
    pass


class Clock:
    def __init__(self, limit: float | None = None, progress: Progress | None = None) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + limit if limit else math.inf
        self.ran_out = False
        self._progress = progress
        self._stage = ("", 0.0, 1.0)
        self._done = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def tick(self, done: float = 0.0) -> None:
        """Report that this share of the stage is over; raise `OutOfTime` past the deadline."""
        self.show(done)
        if self.remaining < 0:
            self.ran_out = True  # here alone, so that no stage can catch the error and hide it
            raise OutOfTime

    def show(self, done: float = 0.0) -> None:
        name, start, end = self._stage
        self._done = max(self._done, start + min(done, 1.0) * (end - start))
        if self._progress:
            self._progress(name, self._done)

    @contextmanager
    def stage(self, name: str, start: float, end: float) -> Iterator[None]:
        """A part of the current stage, between two shares of it."""
        outer = self._stage
        width = outer[2] - outer[1]
        self._stage = (name or outer[0], outer[1] + start * width, outer[1] + end * width)
        try:
            self.show()
            yield
            self.show(1.0)
        finally:
            self._stage = outer

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Give the block this share of the remaining time, and go on when that runs out."""
        outer = self.deadline
        if outer < math.inf:
            self.deadline = time.monotonic() + share * self.remaining
        try:
            with suppress(OutOfTime):
                yield
        finally:
            self.deadline = outer
