"""Time and memory to read and check the RAM file, and the same file ten times over.

python benchmarks/reading.py
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import pandas as pd
from common import reference

from hmjax.io.recruitment import Reading, StockRows
from hmjax.io.tables.files import read_table
from hmjax.io.tables.groups import each_series


def read(path, by):
    reading = Reading()
    return each_series(StockRows(read_table(path, reading, reading.score), reading), by)


def measure(path, by):
    begun = time.perf_counter()
    stocks = len(read(path, by))
    seconds = time.perf_counter() - begun
    tracemalloc.start()
    read(path, by)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"{stocks} stocks: {seconds:.2f} s, {megabytes:.0f} MB at the peak")
    return seconds, megabytes


def main():
    file = reference("recruitment", "ram_stock_recruit.csv")
    frame = pd.read_csv(file, dtype=str)
    by = frame.columns[0]
    with tempfile.TemporaryDirectory() as scratch:
        copies = pd.concat([frame.assign(**{by: frame[by] + f"-{k}"}) for k in range(10)])
        copies.to_csv(larger := Path(scratch, "larger.csv"), index=False)
        (seconds, megabytes), (more_seconds, more_megabytes) = (
            measure(path, by) for path in (file, larger)
        )
    print(
        f"{more_seconds / seconds:.1f} times the time, {more_megabytes / megabytes:.1f} the memory"
    )


if __name__ == "__main__":
    main()
