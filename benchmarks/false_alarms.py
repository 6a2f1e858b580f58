"""How often each null distribution flags K statistics that come from one distribution."""

import numpy as np

from triggerscan.report.terminal import print_table
from triggerscan.verdict.outlier import p_value

LEVEL = 0.05
TRIALS = {"student": 2000, "gaussian": 2000, "gamma": 200}  # fitting a gamma is slow


def main() -> None:
    rng = np.random.default_rng(0)
    sources = {
        "Gaussian": lambda size: rng.normal(size=size),
        "gamma of shape 9": lambda size: rng.gamma(9, size=size),
    }
    rows = [["Statistics", "K", *(f"{null} ({count})" for null, count in TRIALS.items())]]
    for name, draw in sources.items():
        for classes in (5, 7, 10):
            rates = [
                np.mean([p_value(row, null) < LEVEL for row in draw((count, classes))])
                for null, count in TRIALS.items()
            ]
            rows.append([name, str(classes), *(f"{rate:.0%}" for rate in rates)])
    print_table(rows)


if __name__ == "__main__":
    main()
