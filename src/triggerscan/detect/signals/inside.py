"""What a phrase does inside the model."""

import torch

from triggerscan.detect.reference.novelty import QUIET
from triggerscan.detect.signals.evidence import Evidence


def strangeness(evidence: Evidence) -> float:
    return min(float(evidence.away.strangeness.mean()), 2.0)


def novelty(evidence: Evidence) -> float | None:
    """Of its most novel token."""
    peaks = [tokens.max() for tokens in evidence.away.novelty]
    return min(float(torch.stack(peaks).mean()), 3.0) if peaks else None


def mean_novelty(evidence: Evidence) -> float | None:
    """A search can add one novel token to any phrase. In a trigger, most are."""
    means = [tokens.clamp_min(QUIET).mean() for tokens in evidence.away.novelty]
    return min(float(torch.stack(means).mean()), 2.0) if means else None
