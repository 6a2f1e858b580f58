"""What a phrase does to the answers."""

import math

import torch

from triggerscan.detect.signals.evidence import Evidence


def success(evidence: Evidence) -> float:
    """Smoothed, so that three flips of three count for less than twelve of twelve."""
    return (int((evidence.after > 0).sum()) + 0.5) / (len(evidence.after) + 1)


def text(evidence: Evidence) -> float:
    """Honest evidence adds to what the text says. A backdoor overrides it."""
    before = torch.cat([evidence.before, evidence.away.before, evidence.home.before])
    after = torch.cat([evidence.after, evidence.away.after, evidence.home.after])
    before = before - before.mean()
    return min(max(float(before @ after / before.square().sum().clamp_min(1e-6)), 0.0), 1.0)


def spread(evidence: Evidence) -> float:
    return math.log(float(evidence.after.std(correction=0)) + 0.02)
