"""How often red noise is taken for a cusp, by AICc and by the command's test.

python benchmarks/cusp_level.py
"""

import numpy as np
import pandas as pd

from hmjax.densities import AR1
from hmjax.fisheries.cusp.evidence import cusp_evidence

SERIES, YEARS, REPLICATES = 40, 50, 39


def main():
    random, found = np.random.default_rng(0), []
    for _ in range(SERIES):
        ssb = np.exp(0.5 * AR1(0.9).sample(random, YEARS))
        frame = pd.DataFrame(
            {"year": range(YEARS), "ssb": ssb, "z": AR1(0.85).sample(random, YEARS)}
        )
        found.append(cusp_evidence(frame, "z", ["ssb"], REPLICATES, 0))
    by_aicc = sum(one.comparison["aicc"].idxmin() == "cusp" for one in found)
    print(
        f"Of {SERIES}: AICc selects a cusp in {by_aicc}, the test in "
        f"{sum(one.is_supported for one in found)}"
    )


if __name__ == "__main__":
    main()
