"""How often the default search reaches the best known optimum of real stocks.

    python benchmarks/ram_search.py [more options of hmjax recruitment]

It runs the command on the RAM Legacy extract in the folder that HMJAX_REFERENCE_DATA names.
"""

import json
import subprocess
import sys
import time
from collections import Counter

import pandas as pd
from common import reference

import hmjax


def main():
    folder = reference("recruitment")
    arguments = [folder / "ram_stock_recruit.csv", "--by", "stock", "--json", *sys.argv[1:]]
    begun = time.perf_counter()
    printed = subprocess.run(
        [sys.executable, "-m", "hmjax", "recruitment", *arguments], capture_output=True, check=True
    ).stdout
    seconds = time.perf_counter() - begun
    records = {record["series"]: record for record in map(json.loads, printed.splitlines())}
    outcomes = Counter(record.get("selected", "error") for record in records.values())
    print(f"{len(records)} stocks in {seconds:.0f} s; selected: {dict(outcomes)}")

    for regimes, best in pd.read_csv(folder / "ram_best_known.csv").groupby("regimes"):
        gaps = pd.Series(
            {
                stock: fit["nll"] - nll
                for stock, nll in zip(best["stock"], best["nll"], strict=True)
                for fit in records[stock].get("fits", [])
                if fit["regimes"] == regimes
                and not fit["autocorrelated"]
                and hmjax.Status(fit["status"]).is_maximum
            }
        ).reindex(best["stock"])
        missed = ", ".join(gaps.index[~(gaps <= 0.02)]) or "none"
        print(
            f"{regimes} regimes: reached {(gaps <= 0.02).sum()} of {len(best)} "
            f"({(gaps <= 0.02).mean():.1%}), bettered {(gaps < -0.02).sum()}; missed: {missed}"
        )


if __name__ == "__main__":
    main()
