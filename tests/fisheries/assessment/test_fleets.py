"""Several fleets, discards, domes and priors, against a plain simulation written here."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from hmjax import Assessment, InputError
from hmjax.cli import main
from hmjax.fisheries.assessment import at_age
from hmjax.fisheries.assessment.declaring import (
    before_the_first_year,
    estimated,
    starting_values,
    within_the_lengths,
)
from hmjax.fisheries.assessment.estimation import inspection
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood, _priors
from hmjax.fisheries.assessment.residuals import dispersion
from hmjax.fisheries.assessment.steps import natural
from hmjax.fisheries.assessment.tables import arrays_of

BINS, YEARS, OLDEST, M = np.arange(8, 40, 2), range(1991, 2011), 10, 0.25
SPECIES = {
    **{"oldest": OLDEST, "bins": BINS.tolist(), "natural_mortality": M, "sigma_r": 0.5},
    **{"l_zero": 10, "l_inf": [30, 27], "k": 0.3, "cv_young": 0.1, "cv_old": 0.1, "log_r0": 8.0},
    **{"weight_scale": 2e-5, "weight_exponent": 3, "mature_50": 20, "mature_95": 23},
    "steepness": 0.7,
}
FLEETS = {
    "Trawl": {"peak": 22, "width": 30, "retention_50": 19, "discard_mortality": 0.6},
    "Net": {"peak": 24, "width": 20, "fall": 40},
    "Spring": {"peak": 16, "width": 25},
    "Autumn": {"peak": 20, "width": 25},
}
MIDDLES = BINS + 1.0
WEIGHT = 2e-5 * MIDDLES**3
KEPT = np.array([0.99 * special.expit((MIDDLES - 19) / 2.5), np.ones(len(BINS))])


def selectivity(peak, width, fall=np.inf, **_):
    return 0.007 + 0.993 * np.exp(-((MIDDLES - peak) ** 2) / np.where(peak > MIDDLES, width, fall))


def shares_at_age():
    """(sex, age, bin)."""
    l_inf, stay = np.array([[30.0], [27.0]]), np.exp(-M)
    means = l_inf - (l_inf - 10) * np.exp(-0.3 * np.arange(OLDEST + 1))
    means[:, -1:] = l_inf - (l_inf - means[:, -1:]) * (1 - stay) / (1 - stay * np.exp(-0.3))
    return np.diff(
        stats.norm.cdf([-np.inf, *BINS[1:], np.inf], means[..., None], 0.1 * means[..., None])
    )


SHARES, SELECTED = shares_at_age(), np.array([selectivity(**own) for own in FLEETS.values()])
KILLED = SELECTED[:2] * (KEPT + np.array([[0.6], [1]]) * (1 - KEPT))
SPAWNING = (
    SHARES[0] @ (WEIGHT * special.expit(np.log(19) * (MIDDLES - 20) / 3)) * (np.arange(11) > 0)
)
UNFISHED = np.tile(
    0.5 * np.exp(8 - M * np.arange(11)) / np.append(np.ones(10), -np.expm1(-M)), (2, 1)
)


def one_year(numbers, f):
    """Next year's numbers, and the (fishery, sex, bin) numbers caught."""
    z = M + SHARES @ (f @ KILLED)
    caught = (
        f[:, None, None]
        * SELECTED[:2, None]
        * ((numbers * -np.expm1(-z) / z)[..., None] * SHARES).sum(1)
    )
    left = numbers * np.exp(-z)
    after = np.column_stack([[0, 0], left[:, :-2], left[:, -2] + left[:, -1]])
    ssb, b0 = after[0] @ SPAWNING, UNFISHED[0] @ SPAWNING
    after[:, 0] = np.exp(8) * 2 * 0.7 * ssb / (b0 * 0.3 + ssb * 2.5)
    return after, caught


def counts(numbers, size, **labels):
    frame = pd.DataFrame(size * numbers / numbers.sum(), ["female", "male"], BINS).stack()
    return frame.rename_axis(["sex", "length"]).reset_index(name="count").assign(**labels)


@pytest.fixture(scope="module")
def world():
    """Tables without noise, and the true SSB and F."""
    numbers, ssb = UNFISHED, []
    every_f = np.column_stack([np.linspace(0.05, 0.35, 20), np.linspace(0.2, 0.1, 20)])
    rows = {name: [] for name in ("catch", "survey", "discards", "mean_weights", "lengths", "ages")}
    for year, f in zip(YEARS, every_f, strict=True):
        ssb.append(numbers[0] @ SPAWNING)
        at_sea = numbers[..., None] * SHARES
        numbers, caught = one_year(numbers, f)
        landed = caught * KEPT[:, None]
        for name, own in zip(("Trawl", "Net"), landed, strict=True):
            rows["catch"].append({"year": year, "fleet": name, "catch": own.sum(0) @ WEIGHT})
            rows["lengths"].append(counts(own, 300, year=year, fleet=name, part="landed"))
        if year > 2003:
            trawl, thrown = {"year": year, "fleet": "Trawl", "se": 0.1}, (caught - landed)[0]
            rows["discards"].append(trawl | {"discards": thrown.sum(0) @ WEIGHT})
            rows["mean_weights"].append(
                trawl | {"weight": landed[0].sum(0) @ WEIGHT / landed[0].sum()}
            )
            rows["lengths"].append(counts(thrown, 300, year=year, fleet="Trawl", part="discarded"))
            for age in range(OLDEST + 1):
                rows["ages"].append(
                    counts(
                        at_sea[:, age],
                        300 * at_sea[:, age].sum() / at_sea.sum(),
                        year=year,
                        age=age,
                    )
                )
        for name, selected, q in zip(("Spring", "Autumn"), SELECTED[2:], (0.5, 2), strict=True):
            seen = at_sea.sum(1) * selected
            rows["survey"].append(
                {"year": year, "fleet": name, "biomass": q * seen.sum(0) @ WEIGHT, "se": 0.2}
            )
            rows["lengths"].append(counts(seen, 300, year=year, fleet=name, part="landed"))
    tables = {
        n: (pd.concat if n in ("lengths", "ages") else pd.DataFrame)(own) for n, own in rows.items()
    }
    return tables, np.array(ssb), every_f


def data_of(model, tables):
    arrays = arrays_of(model.species, tables)
    values = starting_values(model.species, arrays.fleets, model.fleets, arrays.data)
    return arrays.data | {"bias": np.zeros(20), "species": values}, arrays.fleets


@pytest.mark.long
def test_the_truth_fits_every_kind_of_data_and_msy_is_the_most_that_lasts(world):
    tables, ssb, f = world
    data, _ = data_of(Assessment(**SPECIES, fleets=FLEETS), tables)
    likelihood, still = AssessmentLikelihood(OLDEST, False), {"deviations": np.zeros(20)}
    found, parts = inspection(likelihood)(still, data)
    assert len(parts) == 9
    assert max(map(abs, parts.values())) < 1e-5
    np.testing.assert_allclose(found.run.ssb, ssb, 1e-6)
    np.testing.assert_allclose(found.run.f, f, 1e-6)

    def loss(total):
        numbers = UNFISHED
        for _ in range(400):
            numbers, caught = one_year(numbers, total * f[-5:].sum(0) / f[-5:].sum())
        return -(caught * KEPT[:, None] * WEIGHT).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.05, 1), options={"xatol": 1e-6})
    points = jax.jit(likelihood.points)(still, data)
    assert (points["fmsy"], points["msy"]) == pytest.approx((best.x, -best.fun), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("natural_mortality", [M, [0.15, 0.4]])
def test_the_table_at_age_gives_back_ssb_catch_landings_and_survivors(world, natural_mortality):
    model = Assessment(**SPECIES | {"natural_mortality": natural_mortality}, fleets=FLEETS)
    catch = world[0]["catch"]
    catch = catch.assign(catch=catch["catch"] * (catch["year"] != 1995))
    data, _ = data_of(model, world[0] | {"catch": catch})
    likelihood, steps = AssessmentLikelihood(OLDEST, False), {"deviations": np.sin(np.arange(20))}
    found = inspection(likelihood)(steps, data)[0]
    table = at_age.table(likelihood, steps, data, YEARS)
    assert table["age"].iloc[[0, -1]].tolist() == ["0", "10+"]
    own = {name: table[name].to_numpy().reshape(20, -1) for name in table}
    n, f, z = own["N"], own["F"], own["F"] + own["M"]
    assert not f[4].any()

    ssb = (n * own["maturity"] * own["stock_weight"]).sum(1)
    np.testing.assert_allclose(ssb, found.run.ssb, 1e-10)
    deaths = n * f / z * -np.expm1(-z)
    landings = np.nansum(deaths * own["landed_share"] * own["landings_weight"], 1)
    np.testing.assert_allclose(landings, catch.groupby("year")["catch"].sum(), 1e-7)
    dead_discards = ((deaths * own["catch_weight"]).sum(1) - landings)[-7:]
    np.testing.assert_allclose(dead_discards, 0.6 * found.discards[0, -7:], 1e-5)
    left = (n * np.exp(-z))[:-1]
    np.testing.assert_allclose(n[1:, 1:], np.c_[left[:, :-2], left[:, -2:].sum(1)], 1e-10)


@pytest.mark.long
def test_a_stock_that_starts_fished_starts_in_that_equilibrium(world):
    model, f, numbers = Assessment(**SPECIES, fleets=FLEETS), np.array([0.1, 0.05]), UNFISHED
    for _ in range(600):
        numbers, caught = one_year(numbers, f)
    data, _ = data_of(model, world[0])
    before = before_the_first_year(None, model.species, data["catch"])
    assert before_the_first_year(None, model.species, data["catch"] * np.arange(20) ** 2) == {}
    data["species"] |= before | {"initial_f": f.sum(), "initial_shares": f / f.sum()}
    found, _ = inspection(AssessmentLikelihood(OLDEST, False))({"deviations": np.zeros(20)}, data)
    np.testing.assert_allclose(found.run.numbers[0], numbers, 1e-6)
    np.testing.assert_allclose(found.initial_catch, (caught * KEPT[:, None] * WEIGHT).sum(), 1e-6)


def test_doubtful_tables_are_named(world):
    tables = world[0] | {"index": pd.DataFrame({"year": [1991, 1992, 1993], "value": [1, -1, 0]})}
    tables |= {"survey": tables["survey"].assign(se=30), "ages": pd.concat([tables["ages"]] * 2)}
    se, index, repeats = arrays_of(Assessment(**SPECIES).species, tables).doubts
    assert ("about 30" in se, "1994-2010" in index, "rows of ages" in repeats) == (True,) * 3


def test_the_priors_are_a_lognormal_and_a_beta():
    given = {"natural_mortality": np.full(2, M), "natural_mortality_sd": 0.3}
    given |= {"steepness": 0.7, "steepness_sd": 0.1}
    a, b = np.array([0.625, 0.375]) * (0.625 * 0.375 / 0.125**2 - 1)
    assert 0.8 * stats.beta.std(a, b) == pytest.approx(0.1)
    gaps = []
    for step in (-2.0, 0.0, 3.0):
        steps = {"natural_mortality": np.array(step), "steepness": np.array(step)}
        p = natural(steps, given)
        share = (p["steepness"] - 0.2) / 0.8
        exact = stats.norm.logpdf(np.log(p["natural_mortality"][0] / M), 0, 0.3)
        exact += stats.beta.logpdf(share, a, b) + np.log(share * (1 - share))
        gaps.append(exact + _priors(steps, p, given))
    assert np.ptp(gaps) < 1e-9


def test_only_what_the_data_can_tell_is_estimated(world):
    tables = world[0]
    lengths = tables["lengths"].query("fleet != 'Autumn'").assign(sex="unsexed")
    model = Assessment(**SPECIES, fleets=FLEETS | {"Net": {"fall": 40, "fixed": ["width"]}})
    data, fleets = data_of(model, tables | {"lengths": lengths, "ages": None})
    declared = estimated(data, False, fleets=fleets, own=model.fleets)
    moves = {
        name: (own.index >= 0).tolist() for name, own in declared.items() if hasattr(own, "index")
    }
    assert moves["survey_peak"] == moves["fishery_width"] == moves["retention_50"] == [True, False]
    assert (moves["fishery_fall"], moves["fishery_peak"]) == ([False, True], [True, True])
    assert declared["l_inf"].shape == ()
    assert "steepness" not in declared


def test_a_curve_that_misses_its_fish_starts_among_them_unless_it_is_fixed(world):
    own = FLEETS | {"Spring": {"peak": 2}, "Autumn": {"peak": 2, "fixed": ["peak"]}}
    model = Assessment(**SPECIES | {"fleets": own, "retention_50": 400})
    data, fleets = data_of(model, world[0])
    declared = estimated(data, False, model.fixed, fleets, model.fleets)
    starts = within_the_lengths(data, declared)
    spring = world[0]["lengths"].query("fleet == 'Spring'")
    mean_length = np.average(spring["length"], weights=spring["count"])
    assert starts["survey_peak"] == pytest.approx([mean_length, 2], abs=4)
    assert starts["survey_peak"][1] == 2
    assert starts["fishery_peak"].tolist() == [FLEETS[name]["peak"] for name in fleets.fishery]
    assert starts["retention_50"][0] < BINS[-1]


@pytest.mark.parametrize("repeats", [1, 3])
def test_scatter_is_measured_in_samples_too_small_for_any_one_cell(repeats):
    """Each fish is counted so many times, which multiplies the variance by that."""
    cells = pd.MultiIndex.from_product([range(200), range(40)], names=["year", "length"])
    observed = repeats * np.random.default_rng(0).poisson(0.3 / repeats, len(cells))
    rows = cells.to_frame(index=False).assign(kind="lengths", fleet="f", sex="male", age=np.nan)
    rows = rows.assign(observed=observed, fitted=0.3, se=0.3**0.5)
    found = dispersion(rows.assign(residual=(observed - 0.3) / 0.3**0.5))
    assert found["ratio"].item() == pytest.approx(repeats, rel=0.15)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fleets": {"Seine": {"peak": 3}}}, "settings for 'Seine'"),
        ({"fleets": {"Spring": {"retention_50": 3}}}, "The fleet 'Spring': Unknown setting"),
        ({"steepness_sd": 0.39}, "steepness_sd under 0.387"),
    ],
)
def test_bad_settings_are_refused_by_name(world, change, words):
    with pytest.raises(InputError, match=words):
        Assessment(**SPECIES | change).fit(**world[0])


def folder_of(tables, folder, settings, fleets):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    lines = [f"{name} = {value}" for name, value in settings.items()]
    for name, own in fleets.items():
        lines += [f"[fleets.{name}]", *(f"{key} = {value}" for key, value in own.items())]
    (folder / "stock.toml").write_text("\n".join(lines))
    return str(folder)


@pytest.mark.thorough
def test_the_command_finds_the_truth_from_other_starts(world, tmp_path, capsys):
    settings = SPECIES | {
        "l_inf": [32, 28],
        "k": 0.25,
        "natural_mortality_sd": 0.3,
        "steepness_sd": 0.1,
    }
    settings |= {"sigma_r": 0.01, "initial_f": 0}
    fleets = {name: own | {"peak": own["peak"] + 2} for name, own in FLEETS.items()}
    folder = folder_of(world[0], tmp_path, settings, fleets)
    assert main(["assess", folder, "--json", "--out", str(tmp_path / "out")]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    found = {row["name"]: row["estimate"] for row in record["parameters"]}
    true = {"fishery_fall[Net]": 40, "retention_50[Trawl]": 19, "catchability[Autumn]": 2}
    true |= {"natural_mortality[male]": M, "steepness": 0.7, "survey_peak[Spring]": 16}
    assert {name: found[name] for name in true} == pytest.approx(true, 2e-3)
    assert [row["ssb"] for row in record["years"]] == pytest.approx(world[1], 2e-3)
    assert abs(record["mohn"]["ssb"]) < 1e-3
    (warning,) = record["warnings"]
    assert "unfished until then" in warning
    assert {"least_selected", "most_retained"} <= record["defaults"].keys() - SPECIES.keys()
    # The data have no noise, so near its lowest point the profile is that of the Wald error.
    profile = pd.DataFrame(record["r0_profile"]).iloc[[3, 5]]
    se = next(row["se"] for row in record["parameters"] if row["name"] == "log_r0")
    assert profile["total"].mean() == pytest.approx(
        (((profile["log_r0"] - 8) / se) ** 2).mean() / 2, 0.1
    )


def test_a_folder_is_refused_with_the_file_and_row(world, tmp_path, capsys):
    def refusal():
        assert main(["assess", str(tmp_path)]) == 2
        return capsys.readouterr().err

    assert "has no TOML file" in refusal()
    folder_of({"catch": world[0]["catch"]}, tmp_path, SPECIES, {})
    assert "has no table 'lengths'" in refusal()
    folder_of({"lengths": world[0]["lengths"].assign(fleet="Seine")}, tmp_path, SPECIES, {})
    assert "lengths.csv, row 2: fleet is 'Seine', and must be one of trawl, net" in refusal()
    folder_of({}, tmp_path, SPECIES | {"mortality": 0.2}, {})
    assert "stock.toml: Unknown option 'mortality'" in refusal()
