"""What assessments write, made up here with known numbers."""

import gzip
import json
import re
import shlex
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hmjax
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.cli import main
from hmjax.io.formats import r_objects

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

YEARS = range(2001, 2009)
SSB, RECRUITS = np.arange(8) * 100 + 5000, np.array([310, 220, 590, 130, 470, 280, 660, 350])
ROWS = [*zip(YEARS, SSB, RECRUITS, strict=True)]
FRAME = pd.DataFrame(ROWS, columns=["year", "ssb", "recruits"])
FLR = "age,year,unit,season,area,iter,data"


def lines(form, rows=ROWS):
    return "".join(form.format(y=y, s=s, r=r, half=s / 2, part=r - 100) + "\n" for y, s, r in rows)


def synthesis(blank):
    """Two areas and two seasons, with spawning in the first."""
    text = "Area Yr Era Seas Bio_all SpawnBio Recruit_0\n1 1999 VIRG 1 9 9 9\n1 2000 INIT 1 9 9 9\n"
    text += lines("1 {y} TIME 1 9 {half} 100\n1 {y} TIME 2 9 _ 0")
    text += lines("2 {y} TIME 1 9 {half} 0\n2 {y} TIME 2 9 _ {part}") + "1 2009 FORE 1 9 9 9\n"
    return text.replace(" ", blank)


def report(version, deviations):
    series = re.sub(r"\n(?=.)", " 0\n", synthesis(" ")).replace("9\n", "9 0\n")
    header = "year spawn_bio exp_recr" if version == "3.24" else "Yr SpawnBio exp_recr"
    table = "".join(f"{y} 1 1 {dev} {'Fixed' if dev == '_' else 'Main'}\n" for y, dev in deviations)
    return f"#V{version}\n\nTIME_SERIES\n{series}\nSPAWN_RECRUIT\n{header} dev era\n{table}\nEND\n"


SMART = (
    "Stock Name,,Flounder,Flounder,Sole\nAssessment Year,,2020,2020,2020\n"
    "Parameter,Year,Recruitment,Abundance,Abundance\n"
    'Description,,"Abundance, Age 1",Mature Biomass,Spawning Stock Biomass\n'
    'Unit,,"Number x 1,000",Metric Tons,Metric Tons\n' + lines(",{y},{r},{s},775")
)
SAM = "     R(age 1) Low  High\n" + lines("{y} {r} 1 2") + "     SSB  Low\n" + lines("{y} {s} 3")
TEXTS = {
    "SAM, wrapped": SAM,
    "R's print": "  year  ssb   F recruits\n" + lines("r{y} {y} {s} 0.3      {r}"),
    "stocks over their years": "Year,a_ssb,a_rec,Year.1,cod_ssb,cod_rec\n"
    + lines("1{r},{r},{s},{y},{s},{r}"),
    "stocks over their units": ",Cod,,Ling,\nYear,SSB,Recruits,SSB,Recruits\n,t,fish,t,fish\n"
    + lines("{y},{s},{r},{r},{s}"),
    "SAM, from knitr": re.sub(r"(?m)^(?=.)", "## ", SAM),
    "a stock a column": "Year,cod_ssb,cod_R,ling_R,ling_ssb,cod_ssb_low\n"
    + lines("{y},{s},{r},{s},{r},1"),
    "stocks over their columns": ",Cod,,Ling,\nYear,SSB,Recruits,SSB,Recruits\n"
    + lines("{y},{s},{r},{r},{s}"),
    "Stock Synthesis's series": synthesis(","),
    "the same, renamed": "Year,Era,SSB,R\n2000,VIRG,9,9\n" + lines("{y},TIME,{s},{r}"),
    "Report.sso 3.24": report("3.24", [(y, 0.1) for y in YEARS]),
    "Report.sso 3.30": report("3.30", [(y, 0.1) for y in YEARS]),
    "Stock SMART": SMART,
    "a column called stock": "year,stock,recruits\n" + lines("{y},{s},{r}"),
    "mature biomass": "year,Mature Biomass,recruits\n" + lines("{y},{s},{r}"),
    "years across": FRAME.set_index("year").T.to_csv(),
    "FLQuants": f"{FLR},qname\n" + lines("all,{y},u,all,a,1,{s},ssb\n1,{y},u,all,a,1,{r},rec"),
    "two iterations": f"{FLR},qname\n"
    + lines("all,{y},u,all,a,1,{s},ssb\n1,{y},u,all,a,1,{r},rec\n1,{y},u,all,a,2,7,rec"),
    "SAM": "     R(age 1) Low  High  SSB Low High Fbar(2-4)\n" + lines("{y} {r} 1 2  {s} 3 4 0.4"),
    "SMS": "Area-9\n\nYear  Recruits  SSB  TSB\n" + lines("{y}  {r}  {s}  9") + "      51234\n",
    "SMS, with next year": "Year  Recruits  SSB  TSB\n" + lines("{y}  {r}  {s}  9") + "2009    5\n",
    "SPAWN_RECRUIT": "Yr,SSB,recruits,era\n2000,9,9,Init_age\n"
    + lines("{y},{s},{r},Main")
    + "2009,9,9,Forecast\n",
    "stars": "Year,Recruitment,SSB\n" + lines("{y}*,{r}**,{s}") + "* Assumed.\n",
    "a table of catches below": FRAME.to_csv(index=False) + "\nyear,catch,F\n" + lines("{y},8,0.3"),
    "two tables alike": FRAME.to_csv(index=False) + "\nyear,ssb,recruits\n" + lines("{y},{r},{s}"),
    "two tables unlike": FRAME.to_csv(index=False) + "\nyear,R,ssb\n" + lines("{y},{s},{r}"),
    "ICES's XML": '<?xml version="1.0"?><Assessment><StockCode>x</StockCode>\n'
    + lines(
        "<Fish_Data><Year>{y}</Year><Recruitment>{r}</Recruitment><StockSize>{s}</StockSize></Fish_Data>"
    )
    + "</Assessment>",
}


@pytest.mark.parametrize("name", TEXTS)
def test_each_layout_gives_the_series_at_once_or_by_the_remedy_that_is_offered(
    name, tmp_path, capsys
):
    (file := tmp_path / "stock.txt").write_text(TEXTS[name])
    command = ["read", str(file), "--json"]
    if main(command):
        remedy, *_ = re.findall(r"--where ('.*?'|\w+=\w+)", capsys.readouterr().err)
        assert re.match("Stock SMART|two |a stock a|stocks over", name)
        remedy = remedy.replace("stock=a", "stock=cod")
        assert not main([*command, "--where", *shlex.split(remedy)])
    found = json.loads(capsys.readouterr().out)
    assert found["pairs"] == [[*row] for row in ROWS]
    if name == "Stock SMART":
        assert (found["units"], found["recruit_age"]) == (
            {"ssb": "tonnes", "recruits": "thousands"},
            1,
        )


@pytest.mark.long
def test_equilibria_and_forecasts_do_not_shrink_sigma(reference):
    stock = hmjax.read_recruitment(reference / "invented" / "ss_timeseries.csv")
    sigma = hmjax.Recruitment(regimes=1).fit(stock).estimates["sigma"][0]
    assert (len(stock), round(sigma, 3)) == (30, 0.382)


def test_one_stocks_recruits_never_meet_anothers_ssb(tmp_path, capsys):
    (file := tmp_path / "smart.csv").write_text(SMART)
    assert not main(["read", str(file), "--json", "--by", "Assessment"])
    flounder, sole = map(json.loads, capsys.readouterr().out.splitlines())
    assert flounder["pairs"][0] == [2001, 5000, 310]
    assert "Recruits is empty" in sole["error"]


def test_recruits_that_stock_synthesis_did_not_estimate_are_left_out(tmp_path):
    (file := tmp_path / "Report.sso").write_text(
        report("3.30", [(y, "_" if y < 2004 else 0.2) for y in YEARS])
    )
    assert hmjax.read_recruitment(file)["year"].tolist() == [*range(2004, 2009)]


def test_a_real_report_gives_its_own_series_and_values_for_each_recruit(reference):
    file = reference / "as-saved" / "Report.sso"
    frame = hmjax.read_recruitment(file)
    assert (frame.iloc[0].tolist(), len(frame)) == ([2011, 26071.4, 6639.55], 12)
    # Its unfished SSB for each recruit, and its SPR, catch and SSB at MSY.
    curve = per_recruit(hmjax.read_biology(file, years=(2022, 2022)), np.linspace(0, 0.3, 3001))
    assert curve["ssb"].iloc[0] == pytest.approx(7.26866, 1e-5)
    at_msy = np.interp(-0.298488, -curve["spr"], curve["catch"] / curve["ssb"])
    assert at_msy == pytest.approx(4962.01 / 13787.7, 1e-4)


@pytest.mark.parametrize(
    ("harvest", "unfished", "selectivity"),
    [("f", np.exp(-0.1), 0.25), ("hr", 0.9, np.log(0.9) / np.log(0.6))],
)
def test_an_flstock_is_a_series_and_a_biology(tmp_path, harvest, unfished, selectivity):
    slots = {
        "stock.n": [100, 50],
        "stock.wt": [1, 3],
        "mat": [0, 0.5],
        "m": 0.2,
        "harvest": [0.1, 0.4],
    }
    slots |= {"m.spwn": 0.5, "harvest.spwn": 0.25}
    places = {
        "age": ["1", "2"],
        "year": [*map(str, YEARS)],
        **dict.fromkeys(FLR.split(",")[2:6], ("1",)),
    }
    shape = (2, 8, 1, 1, 1, 1)
    stock = {
        name: xarray.DataArray(
            np.reshape(value, (-1, 1, 1, 1, 1, 1)) + np.zeros(shape),
            {k: [*v] for k, v in places.items()},
        )
        for name, value in slots.items()
    }
    stock["harvest"].attrs["units"] = harvest
    ends = xarray.DataArray([1, 2], {"end": ["min", "plusgroup"]})
    ((_, rows),) = r_objects.tables_in("", SimpleNamespace(**stock, name="x", range=ends))
    pd.DataFrame(rows).to_csv(file := tmp_path / "stock.csv", header=False, index=False)
    frame, biology = hmjax.read_recruitment(file), hmjax.read_biology(file)
    ssb = 75 * np.exp(-0.1) * unfished
    np.testing.assert_allclose(frame[["ssb", "recruits"]], [[ssb, 100]] * 8)
    np.testing.assert_allclose(biology.table.loc[2], [3, 3, 0.5, 0.2, 1, 0.25, 0.5])
    assert biology.plus_group
    assert biology.table.loc[1, "selectivity"] == pytest.approx(selectivity)


def test_rs_vectors_and_time_series_are_joined_by_year(tmp_path):
    rdata.write_rda(
        file := tmp_path / "work.RData", {name: FRAME[name].to_numpy() for name in FRAME}
    )
    np.testing.assert_array_equal(hmjax.read_recruitment(file), FRAME)
    as_series = r_objects.CLASSES["ts"]
    members = {
        "ssb": as_series(np.array([9, *SSB]), {"tsp": [2000, 2008, 1]}),
        "rec": as_series(RECRUITS, {"tsp": [2001, 2008, 1]}),
        "monthly": as_series(SSB, {"tsp": [2001, 2001.6, 12]}),
    }
    ((_, rows),) = r_objects.tables_in("", members)
    assert rows[:3] == [["year", "ssb", "rec"], ["2000", 9, ""], ["2001", 5000, 310]]


def test_a_table_of_ssb_and_one_of_recruits_are_joined_by_stock_and_year(tmp_path):
    ssb = pd.DataFrame({"year": YEARS, "cod": SSB, "ling": 7.0})
    recruits = pd.DataFrame({"year": YEARS[::-1], "ling": 8.0, "cod": RECRUITS[::-1]})
    rdata.write_rda(file := tmp_path / "all.RData", {"ssb.data": ssb, "r.data": recruits})
    np.testing.assert_array_equal(hmjax.read_recruitment(file, where={"stock": "cod"}), FRAME)


def test_limits_and_years_are_no_stocks_and_stocks_may_be_rows(tmp_path):
    def read(**tables):
        rdata.write_rda(tmp_path / "all.RData", tables)
        return hmjax.read_recruitment(tmp_path / "all.RData")

    by_year = {
        name: pd.DataFrame({"Estimate": FRAME[name].to_numpy(), "Low": 1.0}, YEARS)
        for name in ("ssb", "recruits")
    }
    np.testing.assert_array_equal(read(**by_year), FRAME)
    cod = pd.Index(["cod"], dtype=object)
    twice = {name: table.assign(year=YEARS) for name, table in by_year.items()}
    np.testing.assert_array_equal(read(**twice), FRAME)
    np.testing.assert_array_equal(
        read(
            **{n: t[["Estimate"]].T.rename(columns=str).set_axis(cod) for n, t in by_year.items()}
        ),
        FRAME,
    )


def test_a_wrapped_matrix_with_named_dimensions(tmp_path):
    rows = "".join(f"  {year} {{0}} {{1}}\n" for year in (2001, 2002, 2003))
    blocks = [("1 2", 0.1, 0.2), ("3 4", 0.3, 0.4)]
    text = "".join(f"      age\nyear {ages}\n{rows.format(*own)}" for ages, *own in blocks)
    (file := tmp_path / "weights.txt").write_text(text)
    assert hmjax.read_at_age(file).loc[2002].to_dict() == {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.4}


def test_sms_gives_its_units_in_a_row_of_their_own(tmp_path, capsys):
    units = "TSB\n   (1000)  (tonnes)  (tonnes)\n"
    (file := tmp_path / "sms.out").write_text(TEXTS["SMS"].replace("TSB\n", units))
    assert not main(["read", str(file), "--json"])
    assert json.loads(capsys.readouterr().out)["units"] == {
        "ssb": "tonnes",
        "recruits": "thousands",
    }


def test_rs_files_give_their_data_frames_and_are_limited_when_unpacked(tmp_path):
    rdata.write_rds(tmp_path / "one.rds", FRAME)
    rdata.write_rda(tmp_path / "two.RData", {"cod": FRAME, "ling": FRAME * [1, 2, 2]})
    np.testing.assert_array_equal(hmjax.read_recruitment(tmp_path / "one.rds"), FRAME)
    with pytest.raises(hmjax.InputError, match=r"'cod' and 'ling' could each serve.*--sheet"):
        hmjax.read_recruitment(tmp_path / "two.RData")
    assert hmjax.read_recruitment(tmp_path / "two.RData", sheet="ling")["ssb"][0] == 10_000
    rdata.write_rds(tmp_path / "unnamed.rds", [FRAME, FRAME])
    with pytest.raises(hmjax.InputError, match="could each serve"):
        hmjax.read_recruitment(tmp_path / "unnamed.rds")
    (tmp_path / "large.rds").write_bytes(gzip.compress(bytes(100_000_001), 1))
    with pytest.raises(hmjax.InputError, match="unpacks to over 100 MB"):
        hmjax.read_recruitment(tmp_path / "large.rds")


WIDE = "Year,644081,b,c\n2000,1.2,0.8,0.7\n1999,1.5,0.9,1.1\n1998,2,,1.3\n1997,3,,2.1\n"
RINGS = (
    "644081  1997   300   200   150\n644081  2000   120   999\nb       1999   900\n"
    "b       2000   800 -9999\nc       1997   210   130   110\nc       2000    70   999\n"
)
SLOTS = f"slot,{FLR}\n" + "".join(
    f"{slot},{age},2001,u,all,a,1,0.{age}\n"
    for slot in ("stock.wt", "mat", "m", "harvest")
    for age in (1, 2, 3)
)
READERS = {name: (text, hmjax.read_recruitment) for name, text in TEXTS.items()} | {
    "rds": (None, hmjax.read_recruitment),
    "increments by column": (WIDE, hmjax.read_otoliths),
    "tree rings": (RINGS, hmjax.read_otoliths),
    "an FLStock's biology": (SLOTS, hmjax.read_biology),
    "a year in the corner": ("Year,2001,2002\n1,0.142,0.15\n2,0.7,0.8\n", hmjax.read_at_age),
}


def test_increments_by_column_and_as_tree_rings(tmp_path):
    (wide := tmp_path / "wide.csv").write_text(WIDE)
    (rings := tmp_path / "fish.rwl").write_text(RINGS)
    frame = hmjax.read_otoliths(wide)
    pd.testing.assert_frame_equal(frame, hmjax.read_otoliths(rings))
    assert frame.query("fish == 'b'")[["year", "age", "increment"]].to_numpy().tolist() == [
        [1999, 1, 0.9],
        [2000, 2, 0.8],
    ]


def test_year_in_the_corner_seasons_and_a_late_header(tmp_path):
    (file := tmp_path / "wstock.csv").write_text("Year,2001,2002\n1,0.142,0.15\n2,0.7,0.8\n")
    assert hmjax.read_at_age(file).loc[2001].to_dict() == {1: 0.142, 2: 0.7}
    file.write_text("Year,Step,1,2\n2001,1,0.3,0.9\n2001,2,0.4,1\n")
    with pytest.raises(hmjax.InputError, match="summed over the seasons"):
        hmjax.read_biology(tmp_path)
    file.write_text("A note\n" * 600 + FRAME.to_csv(index=False))
    with pytest.raises(hmjax.InputError, match="no header in its first 500 rows"):
        hmjax.read_recruitment(file)


@pytest.mark.parametrize("name", READERS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 40), st.binary(max_size=3)),
        min_size=1,
        max_size=3,
    )
)
def test_a_cut_or_scrambled_file_gives_a_result_or_a_clear_error(tmp_path, name, changes):
    file = tmp_path / "damaged"
    text, read = READERS[name]
    file.write_text(text) if text else rdata.write_rds(file, FRAME, compression=None)
    contents = file.read_bytes()
    for share, cut, added in changes:
        place = int(share * len(contents))
        contents = contents[:place] + added + contents[place + cut**2 // 8 :]
    file.write_bytes(contents)
    try:
        outcome = read(file)
    except hmjax.InputError as error:
        outcome = str(error)
    assert (
        "damaged" in outcome
        if isinstance(outcome, str)
        else len(getattr(outcome, "table", outcome))
    )


@pytest.mark.long
def test_showing_a_file_needs_no_jax():
    code = (
        "import sys, hmjax.cli as c; c.main(['read', '--example']); sys.exit('jax' in sys.modules)"
    )
    assert (
        b"years from"
        in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    )
