"""Run every command on its example with --json and --out, as installed beside this Python."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

KEYS = {
    "assess": {"msy", "parameters", "years", "defaults", "mohn"},
    "advice": {"options", "catch", "points"},
    "cusp": {"supported", "p_value", "models"},
    "edm": {"p_value", "drivers"},
    "posterior": {"fits"},
    "skill": {"models"},
    "otoliths": {"best", "fits", "index"},
    "msy": {"outlook", "decisions", "finding", "recommendation", "methods"},
    "recruitment": {"outlook", "finding", "series", "years", "selected", "warnings", "fits"},
    "growth": {"outlook", "finding", "series", "years", "selected", "warnings", "fits"},
    "study": {"replicates", "selected", "all_years_right", "parameters"},
}


def refuse(constant):
    raise ValueError(f"{constant} is not JSON")


def check(name):
    begun = time.perf_counter()
    command = [Path(sys.executable).with_name("hmjax"), name, "--example", "--json", "--out", name]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    missing = KEYS[name] - json.loads(printed, parse_constant=refuse).keys()
    missing |= {".html", ".png", ".csv", ".json"} - {file.suffix for file in Path(name).rglob("*")}
    if missing:
        sys.exit(f"hmjax {name} gave no {', '.join(sorted(missing))}")
    return f"hmjax {name}: {time.perf_counter() - begun:.0f} s"


with ThreadPoolExecutor(2) as two:
    print(*two.map(check, KEYS), sep="\n")
