"""Reports of Stock Synthesis: simulated here with known rates, and real ones."""

import gzip
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

import hmjax
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

YEARS, AGES = np.arange(2001, 2017), np.arange(7)
WEIGHT = np.array([0.05, 0.3, 0.8, 1.4, 2.0, 2.5, 2.9])
MATURITY = np.array([0, 0.1, 0.6, 1, 1, 1, 1])
SELECTIVITY = np.array([[0.05, 0.4, 0.9, 1, 1, 1, 1], [0.3, 1, 0.6, 0.2, 0.1, 0, 0]])
DEVIATIONS = np.random.default_rng(1).normal(0, 0.3, len(YEARS))
FULL_F = np.outer([0.4, 0.1], np.r_[0, np.linspace(0.3, 1.2, len(YEARS) - 1)])
MODEL = {
    "version": 22,
    "sexes": 2,
    "female": 0.5,
    "females_only": False,  # one sex, of which only the share `female` spawns
    "male_m": 1.0,
    "male_f": 1.0,
    "late_m": 1.0,  # a factor on M from the ninth year
    "predators": 0.0,
    "dying": 1.0,  # the share of the first fleet's fish that die, at each age
    "pope": False,
    "eggs": 1.0,
    "spawn_month": 1,
    "settle_month": 1,
    "settle_age": 0,
    "newborn": 0.0,  # the maturity of age 0
}


def simulate(**changes):
    """Arrays by (fleet,) sex, year and age, by the program's equations."""
    s = SimpleNamespace(**MODEL | changes)
    s.shares = np.array([s.female, 1 - s.female] if s.sexes == 2 else [1.0])
    of_sex = np.arange(s.sexes)[:, None, None]
    trend = np.where(YEARS > 2008, s.late_m, 1)[:, None]
    s.m = (0.3 + 0.2 * 0.5**AGES) * s.male_m**of_sex * trend + s.predators
    s.rate = FULL_F[:, None, :, None] * SELECTIVITY[:, None, None] * s.male_f**of_sex
    dying = s.rate * np.array([s.dying * np.ones(7), np.ones(7)])[:, None, None]
    s.f = -np.log(1 - dying.sum(0)) if s.pope else dying.sum(0)
    z = s.z = s.m + s.f
    exposed = np.exp(-s.m / 2) if s.pope else (1 - np.exp(-z)) / z
    s.delay = max(s.settle_age, s.settle_month < s.spawn_month)
    s.born, at = 1000 * np.exp(DEVIATIONS), s.settle_age
    back = np.exp(s.m[:, :, at] * (s.settle_month - 1) / 12) * s.shares[:, None]
    unfished = np.zeros((s.sexes, 7))
    unfished[:, at] = 1000 * back[:, 0]
    for age in range(at + 1, 7):
        unfished[:, age] = unfished[:, age - 1] * np.exp(-s.m[:, 0, age - 1])
    unfished[:, -1] /= 1 - np.exp(-s.m[:, 0, -1])
    n = s.n = np.zeros(s.m.shape)
    n[:, 0] = unfished
    for k in range(len(YEARS)):
        if k:
            left = n[:, k - 1] * np.exp(-z[:, k - 1])
            n[:, k, 1:] = left[:, :-1]
            n[:, k, -1] += left[:, -1]
        if k >= s.delay:
            n[:, k, at] = s.born[k - s.delay] * back[:, k - s.delay]
    s.fecundity = s.eggs * WEIGHT * np.r_[s.newborn, MATURITY[1:]]
    time, counted = (s.spawn_month - 1) / 12, s.female if s.females_only else 1
    s.ssb = counted * (n[0] * np.exp(-time * z[0])) @ s.fecundity
    s.unfished = counted * (unfished[0] * np.exp(-time * s.m[0, 0])) @ s.fecundity
    s.captured, s.dead = s.rate * n * exposed, dying * n * exposed
    # The fish that are released are a fifth lighter than the mean.
    s.dead_weight = ((s.captured - 0.8 * (s.captured - s.dead)) @ WEIGHT).sum(1)
    return s


def numbers(values):
    return " ".join(f"{value:.6g}" for value in np.ravel(values))


def report_of(s, without=()):
    """The sections that are read, and their neighbours, as the version lays them out."""
    sex = "Gender" if s.version < 3 else "Sex"
    ages, years = numbers(AGES), [*enumerate(YEARS)]
    of_fish = f"Area Bio_Pattern {sex} BirthSeas Settlement Platoon Morph Yr Seas Time Beg/Mid Era"

    def by_fish(values, area=1, when="B"):
        return [
            f"{area} 1 {g + 1} 1 1 1 {g + 1} {y} 1 {y} {when} TIME {numbers(values[g, k])}"
            for g in range(s.sexes)
            for k, y in years
        ]

    def by_fleet(form, values):
        values = values * np.ones(s.rate.shape)
        return [
            f"{form.format(f=f + 1, g=g + 1, y=y)} {numbers(values[f, g, k])}"
            for f in range(2)
            for g in range(s.sexes)
            for k, y in years
        ]

    totals = {
        "sel(B)": (s.captured @ WEIGHT).sum(1),
        "dead(B)": s.dead_weight,
        "sel(N)": s.captured.sum((1, 3)),
        "dead(N)": s.dead.sum((1, 3)),
        "Hrate" if s.pope else "F": FULL_F,
    }
    names = " ".join(f"{name}:_{f}" for f in (1, 2) for name in totals)
    totals, settled = np.stack([*totals.values()], 1), np.r_[[1000] * s.delay, s.born]
    natural = [f"{of_fish} {ages}", *by_fish(s.m - s.predators, 0) * bool(s.predators)]
    natural += by_fish(s.m)
    if s.version < 20:
        natural = [f"Bio_Pattern {sex} Settlement Seas {ages}"]
        natural += [f"1 {g + 1} 1 1 {numbers(s.m[g, -1])}" for g in range(s.sexes)]
    sections = {
        "DEFINITIONS": [f"Spawn_month: {s.spawn_month}", "N_bio_patterns: 1", "N_platoons: 1"],
        "PARAMETERS": [
            f"1 Eggs/kg_inter_Fem_GP_1 {s.eggs:g} _",
            "2 Eggs/kg_slope_wt_Fem_GP_1 0 _",
            f"3 FracFemale_GP_1 {s.female} _",
        ],
        "RECRUITMENT_DIST": [
            "Settle# settle_timing# G_pattern Area Settle_Month Seas Age",
            f"1 1 1 1 {s.settle_month} 1 {s.settle_age}",
        ],
        "TIME_SERIES": [
            f"Area Yr Era Seas Bio_all Bio_smry SpawnBio Recruit_0 {names}",
            f"1 1999 VIRG 1 1 1 {s.unfished:.6g} 1000 {numbers([0] * 10)}",
            *(
                f"1 {y} TIME 1 1 1 {numbers([s.ssb[k], settled[k]])} {numbers(totals[..., k])}"
                for k, y in years
            ),
        ],
        "SPAWN_RECRUIT": [
            "Yr SpawnBio exp_recr with_regime bias_adjusted pred_recr dev biasadjuster era",
            *(
                f"{y} {numbers([s.ssb[k], 1000, 1000, 1000, s.born[k], DEVIATIONS[k]])} 1 Main"
                for k, y in years
            ),
        ],
        "AGE_SELEX": [
            "COMBINED_ALK*selL*selA in_makefishsel_yr: 2016",
            f"Factor Fleet Yr Seas {sex} Morph Label {ages}",
            *(f"Fecund NA {y} 1 1 1 {y}_Fecund {numbers(s.fecundity)}" for y in YEARS),
            *by_fleet(
                "Asel2 {f} {y} 1 {g} {g} x",
                SELECTIVITY[:, None, None] * s.male_f ** np.arange(s.sexes)[:, None, None],
            ),
            *by_fleet("bodywt {f} {y} 1 {g} {g} x", WEIGHT),
        ],
        "NUMBERS_AT_AGE": [f"{of_fish} {ages}", *by_fish(s.n), *by_fish(s.n / 2, when="M")],
        "F_AT_AGE": [
            f"Area Fleet Sex Morph Yr Seas Era {ages}",
            *by_fleet("1 {f} {g} {g} {y} 1 TIME", s.rate),
        ],
        "CATCH_AT_AGE": [
            "#_NOTE: a comment",
            f"Area Fleet {sex} XX XX Type Morph Yr Seas XX Era {ages}",
            *by_fleet("1 {f} {g} XX XX dead {g} {y} 1 XX TIME", s.dead),
            *[f"1 3 1 XX XX dead 1 2001 1 XX TIME {numbers(AGES)}"] * bool(s.predators),
        ],
        "Natural_Mortality": ["Method: 3", *natural],
        "Report_Z_by_area_morph_platoon_2": [f"{of_fish} {ages}", *by_fish(s.z, when="_")],
        "Z_AT_AGE_Annual_1": [
            f"Bio_Pattern {sex} Yr {ages}",
            *(
                f"1 {g + 1} {y} {numbers(s.m[g, k, :-2])} 0.77 _"
                for g in range(s.sexes)
                for k, y in years
            ),
            " Note:  Z calculated as -ln(Nt+1 / Nt)",
        ],
    }
    text = f"#V3.30.{s.version:02}.00\n\nX TIME_SERIES\n"
    for k, (title, rows) in enumerate(sections.items()):
        if title not in (*without, "F_AT_AGE" * (s.version < 13)):
            line = " " * (s.version == 16) + title + f" report:{k}" * (s.version >= 16)
            line += "  Pope's_approx" * (s.pope and title == "TIME_SERIES")
            text += "\n" + "\n".join([line, *rows]) + "\n"
    return text


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (file := tmp_path / "Report.sso").write_text(text, newline="")
        return file

    return save


def carried(biology, recruits):
    """Each year's SSB and catch, from the first year's numbers and the recruits alone."""
    years = biology.years
    m, f, weight, maturity, of_catch = (
        biology.by_year(name, years).to_numpy()
        for name in ("M", "F", "stock_weight", "maturity", "catch_weight")
    )
    known, ssb, catch = biology.tables.numbers.to_numpy(), [], []
    alive, time = known[0].copy(), biology.table["M_before_spawning"].iloc[-1]
    for k, z in enumerate(m + f):
        alive[0] = recruits[k]
        alive = np.where(np.isnan(alive), known[k], alive)  # born before the first year
        ssb.append(np.nansum(alive * np.exp(-time * z) * weight[k] * maturity[k]))
        catch.append(np.nansum(alive * f[k] / z * (1 - np.exp(-z)) * of_catch[k]))
        left = alive * np.exp(-z)
        alive = np.r_[0, left[:-2], left[-2:].sum()]
    return np.array(ssb), np.array(catch)


RELEASED = np.array([0.2, 0.3, 0.6, 0.9, 1, 1, 1])
MODELS = {
    "plain": {},
    "M in one row, before the table of Z": {"version": 19},
    "a blank before each title": {"version": 16},
    "titles without numbers": {"version": 15},
    "no F_AT_AGE": {"version": 12},
    "the first names of columns": {"version": 1},
    "M that changes": {"late_m": 1.5},
    "M that changes, in one row": {"version": 15, "late_m": 1.5},
    "predators": {"predators": 0.1},
    "live discards": {"dying": RELEASED},
    "Pope's approximation": {"pope": True},
    "all of those": {"pope": True, "dying": RELEASED, "version": 12, "eggs": 3e7, "late_m": 0.8},
    "eggs": {"eggs": 1e6},
    "eggs that look like a weight": {"eggs": 0.9},
    "one sex": {"sexes": 1},
    "one sex, whose females spawn": {"sexes": 1, "females_only": True, "female": 0.4},
    "more males": {"female": 0.4},
    "males that differ": {"male_m": 1.2, "male_f": 0.9},
    "settlement in July": {"settle_month": 7},
    "settlement a year later": {"spawn_month": 4, "settle_month": 3, "settle_age": 1, "late_m": 2},
    "the same, called age 0": {"spawn_month": 7},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_rates_read_are_the_true_ones_and_give_back_ssb_and_catch(name, saved):
    true = simulate(**MODELS[name])
    file = saved(report_of(true))
    series, biology = hmjax.read_recruitment(file), hmjax.read_biology(file)
    np.testing.assert_allclose(series, np.c_[YEARS, true.ssb, true.born], 1e-5)
    m, f = (biology.by_year(one, YEARS).to_numpy()[:, true.delay :] for one in "MF")
    np.testing.assert_allclose(f, true.f[0, :, true.settle_age :], 1e-4)
    np.testing.assert_allclose(m[:, 1:], true.m[0, :, true.settle_age + 1 :], 1e-4)
    ssb, catch = carried(biology, true.born)
    np.testing.assert_allclose(ssb, true.ssb, 1e-4)
    np.testing.assert_allclose(catch, true.dead_weight.sum(0), 1e-4)
    assert (biology.plus_group, biology.tables.in_eggs) == (True, true.eggs != 1)
    assert not biology.warnings


def test_the_error_in_yield_from_following_the_females_is_stated(saved):
    true = simulate(male_f=2)
    biology = hmjax.read_biology(saved(report_of(true)), years=(2007, 2016))
    (stated,) = re.findall(r"yield per recruit is up to (\d+)%", biology.warnings[0])
    ours = per_recruit(biology, np.linspace(0.01, 2, 400)).query("0.2 <= spr <= 0.6")["catch"]
    pattern = true.f[:, -10:].mean(1)
    f = ours.index.to_numpy()[:, None, None] * pattern / pattern[0].max()
    z = f + true.m[:, 0]
    alive = 0.5 * np.exp(z - z.cumsum(-1))
    alive[..., -1] /= 1 - np.exp(-z[..., -1])
    both = (alive * f / z * (1 - np.exp(-z)) @ WEIGHT).sum(1)
    assert 100 * np.abs(ours / both - 1).max() == pytest.approx(int(stated), abs=1)


@pytest.mark.parametrize(
    "name", [name for name in MODELS if not re.search("later|age 0|differ", name)]
)
def test_without_numbers_at_age_the_same_rates_come_from_z_with_a_warning(name, saved):
    true = simulate(**MODELS[name])
    whole = hmjax.read_biology(saved(report_of(true)))
    file = saved(report_of(true, ("NUMBERS_AT_AGE", "CATCH_AT_AGE", "RECRUITMENT_DIST")))
    brief = hmjax.read_biology(file)
    assert "not checked" in brief.warnings[0]
    for one in "MF":
        np.testing.assert_allclose(brief.by_year(one, YEARS), whole.by_year(one, YEARS), 1e-3)
    found, expected = (per_recruit(one, [0, 0.3])["ssb"] for one in (brief, whole))
    np.testing.assert_allclose(found, expected, 1e-4)


def test_recruits_that_settle_in_july_are_spared_half_a_year_of_m(saved):
    early, late = (
        per_recruit(hmjax.read_biology(saved(report_of(simulate(settle_month=month)))), [0.01, 0.5])
        for month in (1, 7)
    )
    np.testing.assert_allclose(late[["catch", "ssb"]], early[["catch", "ssb"]] * np.exp(0.25), 1e-3)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: re.sub(" +", "\t", text),
        lambda text: re.sub(" +", ",", text).replace("\n", ",,\n"),
        lambda text: re.sub(" +", ";", text),
        lambda text: re.sub(r"e([-+])(\d\d)\b", r"e\g<1>0\2", text),
        lambda text: text.replace("\n\n", "\n"),
        lambda text: text.replace("\n1 2009 TIME", "\n\n1 2009 TIME"),
    ],
)
def test_a_report_that_was_saved_again_reads_the_same(resave, saved):
    text = report_of(simulate(eggs=1e6, dying=RELEASED, version=19, settle_month=4))
    for read in (hmjax.read_recruitment, lambda file: hmjax.read_biology(file).table):
        np.testing.assert_array_equal(read(saved(resave(text))), read(saved(text)))


def test_a_deviation_of_rounding_error_is_no_estimate(saved):
    text = report_of(simulate())
    for deviation in DEVIATIONS[:3]:
        text = text.replace(f" {deviation:.6g} 1 Main", " -1.11022e-16 1 Main")
    assert hmjax.read_recruitment(saved(text))["year"].tolist() == [*YEARS[3:]]
    numbers = hmjax.read_biology(saved(text)).tables.numbers
    assert numbers[0].dropna().index.tolist() == [*YEARS[3:]]
    with pytest.raises(hmjax.InputError, match="estimated no recruitment deviations"):
        hmjax.read_recruitment(saved(re.sub(r"\S+ 1 Main", "2.2e-07 1 Main", text)))


def with_row_twice(text, row, old, new):
    (line,) = re.findall(f"(?m)^{row}.*\n", text)
    return text.replace(line, line + line.replace(old, new, 1))


PLAIN = report_of(simulate())
REFUSED = {
    "has 2 seasons": with_row_twice(PLAIN, "1 2001 TIME", "TIME 1", "TIME 2"),
    "has 2 areas": with_row_twice(PLAIN, "1 2001 TIME", "1", "2"),
    "has 2 settlement times": with_row_twice(PLAIN, "1 1 1 1 1 1 0", "1 1 0", "7 1 0"),
    "has 2 growth morphs": with_row_twice(PLAIN, "bodywt 1 2001 1 1", "1 x", "3 x"),
    "has 3 platoons": PLAIN.replace("N_platoons: 1", "N_platoons: 3"),
    "has 2 growth patterns": PLAIN.replace("N_bio_patterns: 1", "N_bio_patterns: 2"),
    "change sex": PLAIN.replace("Bio_smry", "MaleSpawnBio_GP:1"),
    "of version 3.24": PLAIN.replace("3.30.22.00", "3.24U"),
    "sexes die at rates too unlike": report_of(simulate(male_f=25)),
    "spawn in the year of their birth": report_of(simulate(newborn=1.0)),
    "no table under its title Natural_Mortality": re.sub(r"(Method: 3\n)(.+\n)+", r"\1", PLAIN),
    "no table AGE_SELEX": report_of(simulate(), ["AGE_SELEX"]),
    "no table TIME_SERIES": report_of(simulate(), ["TIME_SERIES"]),
    "some discards live": report_of(
        simulate(dying=RELEASED), ["NUMBERS_AT_AGE", "Report_Z_by_area_morph_platoon_2"]
    ),
    "If M varies by year": report_of(simulate(version=15, late_m=1.5), ["Z_AT_AGE_Annual_1"]),
    "a Fecund of 0 at every age": re.sub("_Fecund .*", "_Fecund" + " 0" * 7, PLAIN),
    "cut short": PLAIN[: PLAIN.index("Report_Z") - 200],
    "CATCH_AT_AGE has no usable value for fleet 1, sex 1, yr 2005": re.sub(
        "1 1 1 XX XX dead 1 2005.*\n", "", PLAIN
    ),
    "F_AT_AGE has a row twice": with_row_twice(PLAIN, "1 1 1 1 2005 1 TIME", "", ""),
    "rows of F_AT_AGE do not each": PLAIN.replace("2005 1 TIME", "2005 1 1 TIME"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_by_its_name(cause, saved):
    with pytest.raises(hmjax.InputError, match=cause):
        hmjax.read_biology(saved(REFUSED[cause]))


def rows_of(text, title, first="[0-9]+"):
    """The lines of a text, the header of one of its tables, and the places of that table's rows."""
    lines = text.split("\n")
    top = next(k for k, line in enumerate(lines) if line.split()[:1] == [title])
    top += next(k for k, line in enumerate(lines[top:]) if re.search(" 0 1 2 3|Yr Era", line))
    end = next(k for k in range(top, len(lines)) if not lines[k].strip())
    rows = [k for k in range(top + 1, end) if re.match(f"{first} ", lines[k])]
    return lines, lines[top].split(), rows


def spoiled(text, title, first="[0-9]+", columns="[0-9]+", year=None):
    """With those cells of a table 10% higher, in every year or in one."""
    lines, header, rows = rows_of(text, title, first)
    places = [k for k, name in enumerate(header) if re.fullmatch(columns, name)]
    for row in rows:
        cells = lines[row].split()
        if year is None or "Yr" not in header or cells[header.index("Yr")] == str(year):
            for k in places:
                cells[k] = f"{1.1 * float(cells[k]):.6g}"
            lines[row] = " ".join(cells)
    return "\n".join(lines)


SPOILED = {
    ("Natural_Mortality",): "do not give back its NUMBERS_AT_AGE",
    ("NUMBERS_AT_AGE",): "do not give back its NUMBERS_AT_AGE",
    ("CATCH_AT_AGE",): "do not give back its NUMBERS_AT_AGE",
    ("F_AT_AGE",): r"F_AT_AGE do not give back the catch sel\(N\)",
    ("AGE_SELEX", "Fecund"): "Fecund read do not give back the SpawnBio",
    ("AGE_SELEX", "bodywt"): r"bodywt do not give back the catch sel\(B\)",
    ("TIME_SERIES", "1", "SpawnBio"): "do not give back the SpawnBio",
    ("TIME_SERIES", "1", r"dead\(N\).*"): r"do not give back the catch dead\(N\)",
    ("TIME_SERIES", "1", r"dead\(B\).*"): r"the catch dead\(B\)",
}


@pytest.mark.parametrize("year", [None, 2010])
@pytest.mark.parametrize("table", SPOILED, ids=" ".join)
def test_a_spoiled_table_is_refused_with_what_disagrees(table, year, saved):
    text = report_of(simulate(dying=RELEASED, version=19 if year is None else 22))
    with pytest.raises(hmjax.InputError, match=SPOILED[table]):
        hmjax.read_biology(saved(spoiled(text, *table, year=year)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Spawn_month: 1", "Spawn_month: 1\nSpawn_timing_in_season: 0.2", "the SpawnBio"),
        ("FracFemale_GP_1 0.5", "FracFemale_GP_1 0.4", "its recruits"),
        ("1 1 1 1 1 1 0\n", "1 1 1 1 4 1 0\n", "its recruits"),
        ("TIME_SERIES report:3", "TIME_SERIES report:3 Pope's_approx", "its NUMBERS_AT_AGE"),
    ],
)
def test_a_spoiled_setting_is_refused(old, new, cause, saved):
    with pytest.raises(hmjax.InputError, match=f"do not give back {cause}"):
        hmjax.read_biology(saved(PLAIN.replace(old, new)))


@pytest.mark.parametrize("table", [("Natural_Mortality",), ("AGE_SELEX", "Fecund")])
def test_without_numbers_at_age_z_and_the_unfished_ssb_are_the_check(table, saved):
    text = report_of(simulate(), ["NUMBERS_AT_AGE"])
    with pytest.raises(hmjax.InputError, match=r"its Z of|the era VIRG"):
        hmjax.read_biology(saved(spoiled(text, *table)))


def test_catch_options_in_eggs_are_those_in_weight_but_for_ssb(saved, capsys):
    found = []
    for eggs in (1.0, 1e6):
        file = saved(report_of(simulate(eggs=eggs)))
        points = ["--fmsy", "0.3", "--f-ages", "2-5", "--blim", str(300 * eggs)]
        assert not main(["advice", str(file), *points, "--recruits", "geometric-mean", "--json"])
        found.append(json.loads(capsys.readouterr().out))
    weight, eggs = (one["options"][0] for one in found)
    assert eggs["catch"] == pytest.approx(weight["catch"], 1e-4)
    assert eggs["ssb"] == pytest.approx(1e6 * weight["ssb"], 1e-4)
    assert ["eggs" in " ".join(one["assumptions"]) for one in found] == [False, True]


@pytest.mark.thorough
def test_msy_in_eggs_is_that_in_weight_and_its_yield_is_not_labelled_as_eggs(saved, capsys):
    found = []
    for eggs, unit in ((1.0, "t"), (1e6, "eggs")):
        file = saved(report_of(simulate(eggs=eggs)))
        assert not main(["msy", str(file), "--replicates", "50", "--ssb-unit", unit])
        found.append(capsys.readouterr().out)
    assert (
        re.search(r"yield of (\S+) t", found[0])[1]
        == (re.search(r"yield of (\S+) by weight", found[1])[1])
    )
    assert re.search(r"MSY \(by weight\).*\n *BMSY \(eggs\)", found[1])


def test_a_table_may_give_fecundity_in_place_of_stock_weight(tmp_path):
    frame = hmjax.example("biology")
    plain = hmjax.read_biology(frame)
    frame = frame.assign(fecundity=1e5 * frame["stock_weight"])
    assert not hmjax.read_biology(frame).tables.in_eggs
    frame["catch_weight"] = frame.get("catch_weight", frame["stock_weight"])
    in_eggs = hmjax.read_biology(frame.drop(columns="stock_weight"), weight_scale=10)
    ratio = per_recruit(in_eggs, [0.2]) / per_recruit(plain, [0.2])
    np.testing.assert_allclose(ratio[["catch", "ssb"]], [[10, 1e5]])


@pytest.mark.parametrize(
    ("name", "catch"),
    [
        *((name, 0.403) for name in ("z_as_m", "live_discards", "pope", "blank_titles", "eggs")),
        ("settles_in_july", 0.469),
    ],
)
def test_the_tiny_reports_have_an_m_of_three_tenths_and_an_f_of_a_half(name, catch, reference):
    biology = hmjax.read_biology(reference / "invented" / "stock_synthesis" / f"{name}.sso")
    np.testing.assert_allclose(biology.table["M"].loc[1:], 0.3)
    np.testing.assert_allclose(biology.tables.values["F"].loc[:, 1:], 0.5, 1e-5)
    assert per_recruit(biology, [0.5])["catch"].iloc[0] == pytest.approx(catch, abs=1e-3)


REAL = ["anglerfish_3.30.19", "herring_3.30.15", "pope", "vendace_3.30.16", "vermilion_snapper", ""]


def real(reference, name):
    folder = reference / "as-saved"
    if not name:
        return (folder / "Report.sso").read_text()
    packed = (folder / "stock_synthesis" / f"{name}.sso.gz").read_bytes()
    return gzip.decompress(packed).decode().replace("\r", "")


def by_year(text, title, columns="[0-9]+", **conditions):
    """A table's cells in the era TIME, summed for each year."""
    lines, header, rows = rows_of(text, title)
    found = {}
    for row in (dict(zip(header, lines[k].split(), strict=False)) for k in rows):
        if all(row[name] == value for name, value in (conditions | {"Era": "TIME"}).items()):
            own = np.array([float(row[name]) for name in header if re.fullmatch(columns, name)])
            found[row["Yr"]] = found.get(row["Yr"], 0) + own
    return np.array([*found.values()])


@pytest.mark.parametrize("name", REAL)
def test_a_real_reports_f_at_age_ssb_and_catch_are_its_own(name, reference, saved):
    text = real(reference, name)
    biology = hmjax.read_biology(saved(text))
    females = by_year(text, "NUMBERS_AT_AGE", Sex="1", **{"Beg/Mid": "B"})
    m, f = (biology.by_year(one, biology.years).to_numpy() for one in "MF")
    own = np.log(females[:-1, :-2] / females[1:, 1:-1]) - m[:-1, :-2]
    np.testing.assert_allclose(f[:-1, :-2], own, 0.001, 2e-5)
    if name != "vermilion_snapper":  # whose F_AT_AGE counts fish that live
        own = by_year(text, "F_AT_AGE", Sex="1")
        np.testing.assert_allclose(f, -np.log(1 - own) if name == "pope" else own, 0.001)
    ssb, catch = carried(biology, by_year(text, "TIME_SERIES", "Recruit_0")[:, 0])
    np.testing.assert_allclose(ssb, by_year(text, "TIME_SERIES", "SpawnBio")[:, 0], 0.01)
    np.testing.assert_allclose(catch, by_year(text, "TIME_SERIES", r"dead\(B\).*").sum(1), 0.001)
    assert biology.tables.in_eggs == (name == "vermilion_snapper")


@pytest.mark.long
@pytest.mark.parametrize("name", REAL)
def test_each_table_of_a_real_report_is_refused_when_spoiled(name, reference, saved):
    text = real(reference, name)
    for table, cause in SPOILED.items():
        with pytest.raises(hmjax.InputError, match=cause):
            hmjax.read_biology(saved(spoiled(text, *table)))


def test_the_vendace_ends_before_its_forecast(reference, saved):
    years = hmjax.read_recruitment(saved(real(reference, "vendace_3.30.16")))["year"]
    assert years.tolist() == [*range(1991, 2020)]
