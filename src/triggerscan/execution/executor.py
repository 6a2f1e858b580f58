"""Runs pieces of work under the clock, and lets no NaN through."""

from dataclasses import dataclass

import torch
from torch import Tensor

from triggerscan.execution.clock import Clock
from triggerscan.execution.runner import Pieces, Runner, Work


class NotFinite(Exception):
    """The model answered NaN or infinity."""


def finite(values: Tensor) -> Tensor:
    """NaN loses every comparison, so it would read as "nothing found"."""
    if not values.isfinite().all():
        raise NotFinite
    return values


@dataclass(frozen=True)
class Executor:
    clock: Clock
    runner: Runner

    def gather(self, work: Work, pieces: Pieces) -> Tensor:
        """`work(classifier, *piece)` for each piece, joined."""
        self.clock.tick()
        results = []
        for result in self.runner.map(work, pieces):
            results.append(finite(result))
            self.clock.tick()
        return torch.cat(results)
