"""Fits a baseline's schedule into its share of the time limit."""

import math
import random
import time
from collections.abc import Iterator

from triggerscan.evidence.judgement import Covered
from triggerscan.execution.clock import Clock

MIN_BATCH = 4
# A schedule cut below this has not been tried, and cannot clear a model.
MIN_STEPS = 5


class Pace:
    """Yields (step, batch). Short of time, it shrinks the batch first and then skips steps.

    Steps keep their numbers in the full schedule, so a method's milestones stay in proportion.
    After the last step, `covered` says what was cut.
    """

    def __init__(
        self,
        clock: Clock,
        rng: random.Random,
        name: str,
        steps: int,
        samples: int,
        batch: int,
        share: float = 0.9,
    ) -> None:
        self.clock, self.rng, self.name, self.steps, self.samples = clock, rng, name, steps, samples
        self.batch = min(batch, samples)
        self.seconds = share * clock.remaining
        self.covered = Covered()

    def __iter__(self) -> Iterator[tuple[int, list[int]]]:
        self.clock.tick()
        limited, end = self.seconds < math.inf, time.monotonic() + self.seconds
        batch = min(MIN_BATCH, self.batch) if limited else self.batch
        step, taken, examples, spent = 0, 0, 0, 0.0
        while step < self.steps:
            started = time.monotonic()
            yield step, self.rng.sample(range(self.samples), batch)
            self.clock.show(step / self.steps)
            taken, examples = taken + 1, examples + batch
            spent += time.monotonic() - started
            stride = 1
            if limited:
                affordable = (end - time.monotonic()) * examples / spent
                left = self.steps - step - 1
                if affordable < min(MIN_BATCH, self.batch):
                    break
                batch = int(min(self.batch, max(MIN_BATCH, affordable / max(left, 1))))
                stride = max(1, round(left * batch / affordable))
            step += stride
        # Under a limit the first step is always small, to be timed.
        if examples <= (self.steps - 1) * self.batch:
            self.clock.ran_out |= taken < min(MIN_STEPS, self.steps)
            full = spent / examples * self.steps * self.batch
            note = (
                f"{self.name}: {taken} of {self.steps} steps on {examples / taken:.1f} of "
                f"{self.batch} samples, to fit the time limit; in full about {full:.0f} s."
            )
            self.covered = Covered(notes=[note], shortened=True)
