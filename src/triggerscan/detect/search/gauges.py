"""What a search can see of a phrase in one fast pass: roughly for many, or on whole prompts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.detect.context import Context, Probe
from triggerscan.detect.reference.novelty import QUIET, Whitening
from triggerscan.detect.reference.ordinary import Placed, prompts_of
from triggerscan.detect.reference.subspace import Subspace, fit_subspace
from triggerscan.models.classifier import Classifier, Readout
from triggerscan.models.fastpaths.observing import inserted, observe
from triggerscan.models.fastpaths.screening import Factors, rough_readings
from triggerscan.models.prompter import Frame, Ids
from triggerscan.prompts.template import Position

PIECE = 1024


class Gauges(NamedTuple):
    subspace: Subspace
    factors: Factors
    whitening: Whitening | None

    def trace(self, projections: Tensor) -> Tensor:
        """From […, tokens, modules, rank] to […]: the novelty of all the tokens.

        Squares count a planted word, and hardly a related one.
        """
        if self.whitening is None:
            return torch.zeros(projections.shape[:-3])
        return (self.whitening.novelty(projections) - QUIET).clamp_min(0).norm(dim=-1)

    def joined(self, logits: Tensor, states: Tensor, trace: Tensor) -> Tensor:
        strangeness = self.subspace.strangeness(states).mean(1, keepdim=True)
        return torch.cat([logits.cpu(), strangeness, trace[:, None]], dim=1)


class Reading(NamedTuple):
    logits: Tensor  # [phrases, outputs]
    strangeness: Tensor  # [phrases]
    trace: Tensor

    @classmethod
    def split(cls, rows: Tensor) -> "Reading":
        return cls(rows[:, :-2], *rows[:, -2:].unbind(1))


def read_roughly(
    context: Context, gauges: Gauges, probe: Probe, position: Position, phrases: Sequence[Ids]
) -> Reading:
    """With the text's own states held still."""
    frame = context.classifier.prompter.frame(probe.input, position)
    pieces = [(frame, phrases[at : at + PIECE], gauges) for at in range(0, len(phrases), PIECE)]
    return Reading.split(context.executor.gather(_rough, pieces))


def read_whole(context: Context, gauges: Gauges, cases: list[Placed]) -> Reading:
    """Every token sees every other, and only the precision may be less."""
    prompts = prompts_of(context, cases)
    without = prompts_of(context, [case._replace(phrase="") for case in cases])
    rows, size = list(zip(prompts, without, strict=True)), PIECE // 4
    pieces = [(rows[at : at + size], gauges) for at in range(0, len(rows), size)]
    return Reading.split(context.executor.gather(_whole, pieces))


def fit_rough_subspace(
    context: Context, groups: Sequence[tuple[Probe, Position, Sequence[Ids]]]
) -> Subspace:
    """A rough pass has states of its own, and so its own honest subspace."""
    frame = context.classifier.prompter.frame
    pieces = [(frame(probe.input, position), phrases) for probe, position, phrases in groups]
    return fit_subspace(context.executor.gather(_rough_states, pieces))


def _rough(classifier: Classifier, frame: Frame, phrases: Sequence[Ids], gauges: Gauges) -> Tensor:
    def summary(readout: Readout, projections: Tensor) -> Tensor:
        return gauges.joined(readout.logits, _states(readout), gauges.trace(projections))

    return rough_readings(classifier, frame, phrases, gauges.factors, summary)


def _rough_states(classifier: Classifier, frame: Frame, phrases: Sequence[Ids]) -> Tensor:
    return rough_readings(classifier, frame, phrases, {}, lambda readout, _: _states(readout))


def _states(readout: Readout) -> Tensor:
    assert readout.states is not None
    return readout.states.float().cpu()


def _whole(classifier: Classifier, rows: Sequence[tuple[Ids, Ids]], gauges: Gauges) -> Tensor:
    with classifier.screening():
        seen = observe(classifier, [prompt for prompt, _ in rows], gauges.factors)
    own = (tokens[inserted(*row)] for tokens, row in zip(seen.projections, rows, strict=True))
    return gauges.joined(seen.logits, seen.states, torch.stack(list(map(gauges.trace, own))))
