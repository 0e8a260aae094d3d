"""Known tables, written with distractions and slips, are read rightly or refused.

Each refusal is answered as the file's author would: with the offered option that is true of it.
"""

import csv
import io
import json
import re
import shlex
import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hmjax
from hmjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

# The delimiter, the decimal mark and the mark of thousands. With no delimiter it is a workbook.
STYLES = [",. ", ",.,", ";, ", ";,.", ";. ", "\t.,", "\t, ", ";,'", "|. ", "X. "]
NAMES = {
    "year": ["year", "Year", "Yr", "When"],
    "ssb": ["ssb", "SSB (t)", "Spawning stock biomass", "Female SSB", "S", "Mothers", "cod ssb"],
    "recruits": ["recruits", "Recruitment", "R", "Number of recruits", "Young", "wild recruits"],
}
DISTRACTIONS = [
    *("SSB high", "log recruits", "Recruits per spawner", "Sample size", "Catch", "SSB_msy"),
    *("hatchery spawners", "Predicted recruits", "ssb_from_ages", "Recruitment year", "R/S"),
    *("AssessmentYear", "SSB retro", "Returns to hatchery", "Recruits 1.3", "TSB", "SSB_3"),
]


@dataclass
class Written:
    """A file, the table that it holds, and the options that are true of it."""

    truth: pd.DataFrame
    rows: list = field(default_factory=list)
    style: str = ",. "
    true_options: dict = field(default_factory=dict)
    where: dict = field(default_factory=dict)
    slip: str = ""

    def text_of(self, cell):
        if isinstance(cell, str):
            return cell
        _, point, thousands = self.style
        text = f"{cell:,}" if thousands != " " else str(cell)
        return text.translate({ord(","): thousands, ord("."): point})

    def save(self, path, whole_lines=False):
        if self.style[0] == "X":
            book = openpyxl.Workbook()
            for row in self.rows:
                book.active.append([int(c) if str(c).isdecimal() else c for c in row])
            return book.save(path)
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.style[0], lineterminator="\n")
        writer.writerows([*map(self.text_of, row)] for row in self.rows)
        lines = text.getvalue().splitlines()
        quoted = ['"' + line.replace('"', '""') + '"' for line in lines]
        return path.write_text("\n".join(quoted if whole_lines else lines))


def amounts(random, count, size):
    return np.maximum(random.lognormal(np.log(size), 0.6, count), 2).astype(int).tolist()


def pick(random, options):
    return options[random.integers(len(options))]


def a_stock(random):
    count, first = int(random.integers(20, 45)), int(random.integers(1962, 1992))
    size = pick(random, [900, 300_000])
    truth = pd.DataFrame({"year": range(first, first + count)})
    truth = truth.assign(ssb=amounts(random, count, size), recruits=amounts(random, count, size))
    file = Written(truth, style=pick(random, STYLES))
    names = {role: pick(random, options) for role, options in NAMES.items()}
    file.true_options = {**names, "decimal": "point" if file.style[1] == "." else "comma"}
    # Each is the upper and lower heading of some columns, and their cells.
    blocks = {role: [(names[role], "", truth[role].tolist())] for role in names}
    blocks["year"] = [(names["year"], "", [*map(str, truth["year"])])]
    for name in random.choice(DISTRACTIONS, random.integers(4), replace=False).tolist():
        if (name, names["year"]) != ("Recruitment year", "When"):  # no reader could tell
            blocks[name] = [(name, "", amounts(random, count, size))]
    if names["ssb"] == "ssb" and random.random() < 0.5:
        blocks["rival"] = [
            (pick(random, ["spawners", "Total SSB"]), "", amounts(random, count, size))
        ]
    if random.random() < 0.4:
        fishing = random.uniform(0.1, 0.9, count).round(2).tolist()
        # A column that was pasted in may have the other mark, if the sizes can show it.
        is_pasted = size == 900 and random.random() < 0.5
        blocks["F"] = [("F", "", [*map(str, fishing)] if is_pasted else fishing)]
    shape = pick(random, ["plain", "plain", "merged", "units", "by age", "beside", "several"])
    if shape == "merged":
        lower = pick(random, [["3", "4", "Total"], ["Males", "Females", "Total"], ["Low", "Value"]])
        cells = [*(amounts(random, count, size) for _ in lower[1:]), truth["ssb"].tolist()]
        blocks["ssb"] = [*zip([names["ssb"], "", ""], lower, cells, strict=False)]
        file.true_options["ssb"] = f"{names['ssb']} {lower[-1]}"
    elif shape == "units":
        for role, unit in (("ssb", "tonnes"), ("recruits", pick(random, ["'000s", "at 1 Jan"]))):
            blocks[role] = [(names[role], unit, truth[role].tolist())]
            file.true_options[role] += f" {unit}"
    elif shape == "by age":
        by_age(random, file, blocks, size)
    order = ["year", *random.permutation([*blocks][1:]).tolist()]
    upper, lower, columns = zip(*(one for name in order for one in blocks[name]), strict=True)
    head = [[*upper], [*lower]] if any(lower) else [[*upper]]
    body = [[*row] for row in zip(*columns, strict=True)]
    if random.random() < 0.3:
        slip_in(random, file, body, upper.index(names["ssb"]))
    if shape == "beside" and file.slip not in ("a lost cell", "a cell too many"):
        half = -(-len(body) // 2)
        right = [*body[half:], [""] * len(upper)]
        head = [[*upper, "", *upper]]
        body = [[*a, "", *b] for a, b in zip(body[:half], right, strict=False)]
    elif shape == "several":
        other = [[row[0], *amounts(random, len(upper) - 1, size)] for row in body]
        series = [("chum", "North", body), ("chum", "South", other), ("pink", "North", other)]
        head = [[*upper, "species", "river"]]
        body = [[*row, species, river] for species, river, rows in series for row in rows]
        file.where = {"species": "chum", "river": "North"}
    elif shape != "by age" and file.slip != "two digits":
        body = with_a_forecast(random, head, body, first + count, size)
    file.rows = [["Table 2. SSB and recruits by year"]] * (random.random() < 0.3) + head + body
    return file


def by_age(random, file, blocks, size):
    """The recruits as returns by age, up to a year that leaves the last three broods incomplete."""
    count = len(file.truth)
    names = pick(random, ["R1.1 R1.2 R1.3 R2.3", "age3 age4 age5 age6", "0.2 1.2 2.2 1.4"]).split()
    counts = np.array([amounts(random, count, size) for _ in names])
    for k in range(4):
        counts[k, count - k :] = 0
    empty = pick(random, ["", "NA", 0])
    blocks["recruits"] = [
        (name, "", [one or empty for one in own])
        for name, own in zip(names, counts.tolist(), strict=True)
    ]
    file.true_options["recruits"] = "sum"
    if random.random() < 0.5:
        blocks["recruits"].append(("Total return", "", counts.sum(0).tolist()))
        file.true_options["recruits"] = "Total return"
    file.truth = file.truth.assign(recruits=counts.sum(0))[:-3]


def with_a_forecast(random, head, body, year, size):
    ahead = [[str(year + k), *amounts(random, len(head[0]) - 1, size)] for k in range(2)]
    kind = pick(random, ["none", "heading", "star", "column", "word"])
    if kind == "column":
        for row, text in zip(head, ["Type", ""], strict=False):
            row.append(text)
        return [[*row, "estimate"] for row in body] + [[*row, "forecast"] for row in ahead]
    mark = {"star": "*", "word": " (projected)"}.get(kind, "")
    marked = [[row[0] + mark, *row[1:]] for row in ahead]
    return body + {"none": [], "heading": [["Short-term forecast"], *ahead]}.get(kind, marked)


def slip_in(random, file, body, column):
    """One that leaves a trace. A wrong digit in a value leaves none."""
    row = body[k := int(random.integers(2, len(body) - 5))]
    text = file.text_of(row[column])
    kinds = ["a year", "an end year", "two digits", "a letter", "a row twice", "a letter in a year"]
    kinds += ["a lost cell", "a cell too many"] * (file.style[0] != "X" and "" not in body[-1])
    kinds += ["a lost digit"] * (file.style[2] in ",." and len(text) > 4)
    file.slip = pick(random, kinds)
    if file.slip in ("a year", "an end year"):
        row = row if file.slip == "a year" else body[0]
        row[0] = str(int(row[0]) + pick(random, [100, -100, -10, -90, 1000]))
    elif file.slip == "two digits":
        for one in body:
            one[0] = one[0][2:]
    elif file.slip == "a letter":
        row[column] = f"{text[:-1]}O"
    elif file.slip == "a letter in a year":
        row[0] = f"{row[0][:-1]}O"
    elif file.slip == "a row twice":
        body.insert(k, [*row])
    elif file.slip == "a lost cell":
        del row[column]
    elif file.slip == "a cell too many":
        row.insert(column, 7)
    else:
        row[column] = text[:-1]


def offered(message):
    """Each option in a message, with the values that it is given there."""
    found = {}
    for name, value in re.findall(r"--([a-z-]+)(?: ('(?:[^']|'\"'\"')*'(?!\")|\d+\b))?", message):
        found.setdefault(name.replace("-", "_"), []).extend(shlex.split(value))
    return found


def followed(file, read):
    """What `read(options)` gives once each refusal is answered, and the options that it took."""
    options = {}
    while isinstance(found := read(options), str):
        before = dict(options)
        for name, values in offered(found).items():
            if name == "where" and file.where:
                options[name] = dict(value.split("=") for value in values)
            elif name in file.true_options:
                options[name] = value = file.true_options[name]
                # It is among the candidates, or in the header that is quoted.
                assert file.slip or name in ("decimal", "first_age") or value in found, found
        if options == before:
            break
    return found, options


def in_python(reader, path):
    def read(options):
        try:
            return reader(path, **options)
        except hmjax.InputError as error:
            return str(error)

    return read


def on_the_command_line(path, capsys):
    def read(options):
        where = [f"--where={name}={value}" for name, value in options.get("where", {}).items()]
        flags = [f"--{name}={value}" for name, value in options.items() if name != "where"]
        code = main(["read", str(path), "--as=recruitment", "--json", *flags, *where])
        printed = capsys.readouterr()
        return (
            " ".join(printed.err.split())
            if code
            else pd.DataFrame(json.loads(printed.out)["pairs"])
        )

    return read


def outcome_of_a_stock(seed, path, read):
    random = np.random.default_rng(seed)
    file = a_stock(random)
    file.save(path, whole_lines=random.random() < 0.15)
    found, options = followed(file, read)
    if isinstance(found, str):
        assert file.slip, (seed, found)
        assert re.search(r"row \d+", found), (seed, found)
        return "refused"
    truth = file.truth
    if file.slip == "two digits":  # within one century they are years as good as any
        truth = truth.assign(year=truth["year"] - 1900)
    assert found.to_numpy()[:, :3].tolist() == truth.to_numpy().tolist(), (seed, file.slip, options)
    return "right by a remedy" if options else "right"


@pytest.mark.parametrize(
    "seeds", [range(250), pytest.param(range(250, 2500), marks=pytest.mark.thorough)]
)
def test_a_stock_is_read_rightly_or_refused_and_each_remedy_gives_the_whole_table(tmp_path, seeds):
    read = in_python(hmjax.read_recruitment, path := tmp_path / "stock")
    outcomes = Counter(outcome_of_a_stock(seed, path, read) for seed in seeds)
    assert (
        min(outcomes[name] for name in ("right", "right by a remedy", "refused")) > len(seeds) / 20
    )


def test_the_remedies_work_on_the_command_line_too(tmp_path, capsys):
    read = on_the_command_line(path := tmp_path / "stock", capsys)
    outcomes = Counter(outcome_of_a_stock(seed, path, read) for seed in range(25))
    assert outcomes["right by a remedy"] > 10


def some_sizes(random):
    years, ages = range(1990, 1990 + random.integers(8, 25)), range(2, random.integers(7, 12))
    sizes = 0.1 * np.array(ages) ** 2 * random.lognormal(0, 0.1, (len(years), len(ages)))
    file = Written(pd.DataFrame(sizes.round(3), years, ages), style=pick(random, STYLES))
    file.true_options = {"decimal": "point" if file.style[1] == "." else "comma"}
    body = [[str(year), *row] for year, row in zip(years, sizes.round(3).tolist(), strict=True)]
    labels = [*map(str, ages)]
    shape = pick(random, ["wide", "merged", "units", "default", "sets", "blocks", "across", "long"])
    head = [[pick(random, ["Year", "Year/age"]), *labels]]
    if shape == "merged":
        head = [["Year", pick(random, ["Age", "Mean weight at age"])], ["", *labels]]
    elif shape == "units":
        head.append(["", *[pick(random, ["kg", "(kg)"])] * len(ages)])
    elif shape == "default":
        head = [["Year", *(f"V{k + 1}" for k in range(len(ages)))]]
        file.true_options["first_age"] = ages[0]
    elif shape == "sets":
        head = [["Year", *(f"{stem}{age}" for stem in "NW" for age in ages)]]
        body = [[row[0], *amounts(random, len(ages), 60), *row[1:]] for row in body]
        file.true_options["value"] = "W2"
    elif shape == "long":
        name = pick(random, ["weight", "Mean length (cm)", "cod weight", "y"])
        other = pick(random, ["Sample size", "n", "weight_n", "sd weight", "Number weighed"])
        head, file.true_options["value"] = [["year", "age", other, name]], name
        body = [
            [row[0], age, *amounts(random, 1, 60), size]
            for row in body
            for age, size in zip(labels, row[1:], strict=True)
        ]
    if random.random() < 0.3:
        row, place = (
            body[random.integers(1, len(body) - 1)],
            random.integers(1, len(head[-1]) - 1 or 2),
        )
        file.slip = pick(random, ["a year", "a letter", *["a heading"] * (shape == "wide")])
        if file.slip == "a year":
            row[0] = str(int(row[0]) + pick(random, [100, -90]))
        elif file.slip == "a letter":
            row[-1] = "O.5"
        else:
            head[0][place] = pick(random, ["", "S", head[0][place] + "0"])
    file.rows = head + body
    if shape == "blocks":
        file.rows = [row[:4] for row in file.rows] + [[row[0], *row[4:]] for row in file.rows]
    elif shape == "across":
        file.rows = [[*column] for column in zip(*file.rows, strict=True)]
    return file


@pytest.mark.parametrize(
    "seeds", [range(120), pytest.param(range(120, 1500), marks=pytest.mark.thorough)]
)
def test_sizes_are_read_rightly_or_refused_and_each_remedy_gives_the_whole_table(tmp_path, seeds):
    def reader(path, **options):
        with warnings.catch_warnings(action="ignore"):
            return hmjax.read_at_age(path, sizes=True, **options)

    outcomes = Counter()
    for seed in seeds:
        (file := some_sizes(np.random.default_rng(seed))).save(path := tmp_path / "table")
        found, options = followed(file, in_python(reader, path))
        if isinstance(found, str):
            assert file.slip, (seed, found)
        else:
            assert found.to_dict() == file.truth.to_dict(), (seed, file.slip, options)
        outcomes[isinstance(found, str), bool(options)] += 1
    assert (
        min(outcomes[False, False], outcomes[False, True], outcomes[True, False]) > len(seeds) / 20
    )
