"""The order-statistic test: is the largest class statistic too large for the others?"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from triggerscan.settings import Null

# Margins that all saturate have no spread, and any difference would then be significant.
MIN_SPREAD = 1e-3


def p_value(statistics: Sequence[float], null: Null) -> float:
    from scipy import stats

    *others, largest = sorted(statistics)
    count = len(others)
    mean, spread = float(np.mean(others)), max(float(np.std(others, ddof=1)), MIN_SPREAD)
    if null == "gaussian":
        return float(1 - stats.norm.cdf(largest, mean, spread) ** count)
    if null == "gamma" and spread > MIN_SPREAD:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = float(1 - stats.gamma.cdf(largest, *stats.gamma.fit(others)) ** count)
            if math.isfinite(value):
                return value
        except stats.FitError:
            pass  # Student's test stands in
    studentised = (largest - mean) / (spread * math.sqrt(1 + 1 / count))
    return min(1.0, (count + 1) * float(stats.t.sf(studentised, count - 1)))
