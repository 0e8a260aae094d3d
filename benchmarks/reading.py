"""Time and memory to read and check the RAM file, and the same file ten times over.

Then the peak memory of a process that reads a report of Stock Synthesis, lengthened to 100 MB.

python benchmarks/reading.py
"""

import gzip
import re
import subprocess
import sys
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


READ_A_REPORT = """
import sys, time, warnings, hmjax
warnings.simplefilter("ignore")
begun = time.perf_counter()
years, biology = len(hmjax.read_recruitment(sys.argv[1])), hmjax.read_biology(sys.argv[1])
print(f"{years} years, {len(biology.ages)} ages in {time.perf_counter() - begun:.1f} s,", end=" ")
with open("/proc/self/status") as status:
    print(*(int(line.split()[1]) // 977 for line in status if "VmHWM" in line), "MB at the peak")
"""


def large_report(scratch):
    """A real report, with rows repeated in a section that is read and in one that is not."""
    packed = reference("as-saved", "stock_synthesis", "anglerfish_3.30.19.sso.gz").read_bytes()
    text = gzip.decompress(packed)
    for start in (rb"Asel2 1 2000 ", rb"Lsel 1 "):
        row = re.search(rb"\n" + start + rb".*", text)[0]
        text = text.replace(row, row * (48_000_000 // len(row)), 1)
    (file := Path(scratch, "Report.sso")).write_bytes(text)
    print(f"A report of {len(text) / 1e6:.0f} MB:", end=" ", flush=True)
    subprocess.run([sys.executable, "-c", READ_A_REPORT, file], check=True)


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
    with tempfile.TemporaryDirectory() as scratch:
        large_report(scratch)


if __name__ == "__main__":
    main()
