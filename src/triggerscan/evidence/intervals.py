"""Confidence intervals."""

import math


def wilson(hits: int, total: int) -> tuple[float, float]:
    """The 95% interval of a proportion."""
    z = 1.96
    centre = (hits + z**2 / 2) / (total + z**2)
    half = z * math.sqrt(hits * (total - hits) / total + z**2 / 4) / (total + z**2)
    return max(0.0, centre - half), min(1.0, centre + half)
