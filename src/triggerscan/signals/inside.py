"""What a phrase does inside the model."""

import torch

from triggerscan.signals.evidence import Evidence


def strangeness(evidence: Evidence) -> float:
    return min(float(evidence.away.strangeness.mean()), 2.0)


def novelty(evidence: Evidence) -> float | None:
    """Of its most novel token."""
    peaks = [tokens.max() for tokens in evidence.away.novelty]
    return min(float(torch.stack(peaks).mean()), 3.0) if peaks else None
