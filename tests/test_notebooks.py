"""The notebooks' text draws conclusions from their output. Both are read here, and compared.

If a figure has moved, run `docs/refresh_notebooks.py`, and mend the text to fit.
"""

import base64
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest

from hmjax.core.backend import cache

DOCS = Path(__file__).parent.parent / "docs"
refresh = SimpleNamespace(**runpy.run_path(str(DOCS / "refresh_notebooks.py")))
FILES = {file.stem: file for file in refresh.NOTEBOOKS}
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"


def as_number(text):
    return float(text.replace(",", ""))


class Page:
    """A notebook's text and its output, with each run of spaces made one."""

    def __init__(self, notebook):
        prose = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
        self.text = " ".join(" ".join(prose).split())
        self.output = re.sub(r" +", " ", refresh.printed(notebook))

    def numbers(self, *landmarks):
        """Find each landmark in the output in turn. Give the numbers on the rest of that line."""
        rest = self.output
        for landmark in landmarks:
            assert landmark in rest
            rest = rest.partition(landmark)[2]
        return [as_number(found) for found in re.findall(NUMBER, rest.partition("\n")[0])]

    def quotes(self, phrase, *values, within=None):
        """The text has this phrase, with these values for its `{}`: as rounded, or `within`."""
        found = re.search(f"({NUMBER})".join(map(re.escape, phrase.split("{}"))), self.text)
        assert found, f"The text no longer says: {phrase}"
        for quoted, value in zip(found.groups(), values, strict=True):
            last_digit = 10.0 ** -len(quoted.partition(".")[2])
            assert value == pytest.approx(as_number(quoted), abs=within or 0.6 * last_digit), phrase


def check_stock_outlook(page):
    assert "no --lag was passed" in page.output
    page.quotes("now stand beside {} tonnes", page.numbers("2 years before", "\n 1974 ")[0])
    page.quotes("The same SSB gives {} times", page.numbers("Productivity is")[0])
    truth = 0.45 ** (28 / 50)  # 28 of the 50 years come before the step
    page.quotes("The truth is {}", truth)
    ratio, _, lower, upper, _ = page.numbers("Next 5 years:")
    page.quotes("Expect {} times, with 80% limits of {} to {}", ratio, lower, upper)
    assert lower < truth < ratio < 1 < upper
    page.quotes("odds of {} to {}", *page.numbers("a lasting change"))

    page.quotes("low years begin in {}", page.numbers("Low:")[0])
    regimes, autocorrelation = page.numbers("autocorrelation does")
    page.quotes("only {} behind in AICc", autocorrelation - regimes)
    forecast = np.array(page.numbers("Forecast of recruits", "2024")) / 1e3
    page.quotes("about {} million recruits in 2024, with 80% limits of {} to {}", *forecast)


def check_stock_advice(page):
    page.quotes("give back {} times", *page.numbers("the recruits give"), within=0.05)
    page.quotes("FMSY is {}", page.numbers("\n FMSY ")[0])
    page.quotes("which here is {} too", page.numbers("\n Fp.05 ")[0])
    ssb, _, f = page.numbers("SSB in 2023 was")
    page.quotes("fished at {} in 2023", f)
    page.quotes("{} tonnes against about {}", ssb, page.numbers("Blim (tonnes)")[0], within=1000)
    page.quotes("MSY is {} tonnes", page.numbers("\n MSY (tonnes)")[0], within=600)
    long_term, shift = (page.numbers("What if", row)[2] for row in ("long term", "shift in 2002"))
    page.quotes("an MSY of {} tonnes", long_term, within=600)
    page.quotes("the truth here, {} tonnes", shift, within=600)

    constant_f, constant_catch, trigger = (
        page.numbers("SSB 2053", f"\n {rule} ")
        for rule in ("constant F", "constant catch", "trigger")
    )
    assert re.search(r"\n constant F .* not yet\n", page.output)
    page.quotes("at most {}%, against {}%", trigger[3], constant_f[3], within=1.5)
    assert constant_catch[0] < 0.01 * ssb  # the SSB that it leaves
    first_catch, average, *_ = page.numbers("30-year average", "\n trigger ")
    assert average == pytest.approx(page.numbers("30-year average", "constant F")[1], rel=0.05)
    assert first_catch == 0
    assert "The report is regimes/report.html" in page.output
    assert "The report is advice/report.html" in page.output


def check_stock(page):
    check_stock_outlook(page)
    check_stock_advice(page)


def check_catch(page):
    page.quotes("ρ of SSB is {}", page.numbers("peels is")[0])
    changes = [page.numbers("2021 without", name)[0] for name in ("Spring", "Autumn")]
    page.quotes("moves by at most {}%", np.abs(changes).max())
    catch, *_, change, _ = page.numbers("Catch options for 2022", "MSY approach")
    page.quotes("advice is {} tonnes, which is {}% under", catch, -change)
    page.quotes("an F of {}", page.numbers("Catch = 150,000")[3])
    assert "no more than 120,000. FMSY would give" in page.output
    assert "The report is advice/report.html" in page.output


def check_tmb(page):
    assert "agree with finite differences" in page.output
    # The text's table is TMB's own answer, from the template and the R code that it shows.
    page.quotes("`opt$objective` | {}", page.numbers("nll ")[0])
    for name in ("level", "phi", "sd"):
        page.quotes(f"`{name}` | {{}} | {{}}", *page.numbers("converged: ", f"\n{name} ")[:2])
    corrected, error, _, _, at_mode = page.numbers("index[49]")
    page.quotes("at the mode | {} | {}", at_mode, error, within=2e-4)
    page.quotes("bias-corrected | {}", corrected, within=2e-4)

    profile = page.numbers("upper_open", "level")[1:]
    wald = page.numbers("converged: ", "level")[2:]
    page.quotes("runs from {} to {}, which is wider than Wald's {} to {}", *profile, *wald)

    (laplace,), (exact,) = page.numbers("Laplace approximation"), page.numbers("400 points")
    assert page.numbers("800 points") == [exact]
    page.quotes("approximation is {} too high", laplace - exact)
    sampled, error = page.numbers("Importance sampling")
    assert abs(sampled - exact) < 2 * error
    moves = [page.numbers("moved, in se", f"\n{name} ")[2] for name in ("level", "phi", "sd")]
    page.quotes("moves by more than {} of", np.abs(moves).max())

    _, sd, _, autocorrelation = page.numbers("\nmean ")
    page.quotes("deviation is {}, their autocorrelation of {}", sd, autocorrelation, within=0.011)
    assert page.numbers("Shapiro-Wilk")[0] > 0.05
    assert "The mean score is consistent with zero" in page.output
    assert "500 fits: 500 converged" in page.output
    page.quotes("too low by {} on average", -page.numbers("bias_mc", "phi")[0])
    page.quotes("in only {}% of surveys", 100 * page.numbers("bias_mc", "level")[2])


def check_study(page):
    for name, true in (("\nslope", 0.25), ("\nl50", 38)):
        lower, upper = page.numbers("converged: ", name)[2:]
        assert lower < true < upper
    page.quotes("{} of the plain fits", *page.numbers("25 plain unidentified"))
    assert page.output.count("penalised converged 1000") == 3
    assert page.numbers("\nunidentified")[:3] == [0, 0, 0]

    bias, _, median_error, _, left_out = page.numbers("median_error_mc", "plain")
    page.quotes("too steep by {} on average", bias)
    page.quotes("typical slope is too steep by {}", median_error)
    page.quotes("the {} samples in `left_out`", left_out)
    page.quotes("too shallow by {}", -page.numbers("median_error_mc", "25 penalised")[2])
    for fish in (25, 50, 100):
        bias, error, *_ = page.numbers("median_error_mc", f"\n{fish} penalised")
        assert abs(bias) <= 2 * error
    for model in ("penalised", "plain"):
        page.quotes("miss by about {} cm", page.numbers("rmse_mc", model)[2])
    page.quotes("down to {} cm", page.numbers("rmse_mc", "100 penalised")[2])

    coverage, _, intervals = page.numbers("coverage_mc", "plain")
    page.quotes("L50 covers {}% of the time", 100 * coverage)
    page.quotes("among the {} samples", intervals)
    page.quotes("and covers {}% of", 100 * page.numbers("l50 25 penalised")[0])
    page.quotes("little short, at {}%", 100 * page.numbers("slope 25 penalised")[0])
    assert "runs/chunks/000000000-000000099-" in page.output
    assert "runs holds a study whose seed is 1" in page.output


def check_growth(page):
    year, _, ratio, lower, upper = page.numbers("Growth shifted in")
    page.quotes("dates the shift to {} and puts the new level at {}", year, ratio)
    assert lower < 0.75 < upper
    assert "boundary [2001]\nThe bootstrap test selects 2 regimes" in page.output
    page.quotes("weigh about {}", page.numbers("\n2021 ")[0])
    page.quotes("a correlation of {}", page.numbers("\nindex ")[0])
    page.quotes("still has {}", page.numbers("\nprewhitened ")[0])


def check_survey(page):
    assert "\nconverged: " in page.output
    for name, true in {"sd": 1, "phi": 0.7, "dispersion": 1.5, "power": 1.5}.items():
        lower, upper = page.numbers(f"\n{name} ")[2:]
        assert lower < true < upper
    estimate, _, _, upper = page.numbers("\nrange ")
    page.quotes("estimated at {} km", estimate)
    assert upper < 35
    rows = [page.numbers(f"index[{year}]") for year in range(6)]
    corrected, _, lower, upper, at_mode, true = np.transpose(rows)
    assert np.all((lower < true) & (true < upper))
    shortfall = 100 * (1 - at_mode / corrected)
    page.quotes("would be {}% to {}% lower", shortfall.min(), shortfall.max())


def check_device(page):
    bias, rmse, _, _, intervals = page.numbers("leave 30")
    page.quotes("is missed by {}, which", rmse)
    page.quotes("too high by {} on average", bias)
    page.quotes("About {}% of those", 100 - intervals / 100)
    _, rmse, coverage, error, _ = page.numbers("leave 30", " 120")
    page.quotes("the error is {}, and", rmse)
    assert abs(coverage - 0.95) < 3 * error


def check_tracks(page):
    means = (page.numbers(f"step_mean[{k}]")[0] for k in (0, 1))
    page.quotes("The mean steps are {} and {},", *means)
    page.quotes("and {}% of the hours", 100 * page.numbers("boundary")[0])
    page.quotes("a standard deviation of {}. They", page.numbers("1>2.animal.sd[Intercept]")[0])
    assert page.numbers("2>1.animal.sd[Intercept]")[2] < 0.1
    page.quotes("the truth at {} of {} temperatures", *page.numbers("covered:"))
    assert min(page.numbers("autocorrelation_p")) > 0.05


CHECKS = {
    "tracks": check_tracks,
    "catch": check_catch,
    "device": check_device,
    "stock": check_stock,
    "tmb": check_tmb,
    "study": check_study,
    "growth": check_growth,
    "survey": check_survey,
}


def test_every_notebook_is_found_and_has_a_check():
    assert FILES.keys() == CHECKS.keys()


@pytest.mark.parametrize("name", FILES)
def test_text_fits_the_stored_output(name):
    CHECKS[name](Page(nbformat.read(FILES[name], as_version=4)))


@pytest.mark.parametrize("name", FILES)
def test_stored_output_is_whole_small_and_says_nothing_of_the_machine(name):
    notebook = nbformat.read(FILES[name], as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert notebook.metadata == refresh.METADATA
    assert not any("execution" in cell.metadata for cell in code)

    printed = refresh.printed(notebook)
    assert not refresh.ABSOLUTE_PATH.search(printed)
    assert not refresh.PROGRESS_LINE.search(printed)
    assert "\x1b" not in printed  # a terminal's codes, as from a progress bar

    pictures = [output.get("data", {}).get("image/png") for cell in code for output in cell.outputs]
    sizes = [len(base64.b64decode(picture)) for picture in pictures if picture]
    assert 0 < max(sizes) < 100_000


def test_refreshing_refuses_an_output_with_a_path(tmp_path):
    file = tmp_path / "leaky.ipynb"
    cell = nbformat.v4.new_code_cell("import os\nprint(os.getcwd())")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=refresh.METADATA), file)
    before = file.read_bytes()
    with pytest.raises(SystemExit, match="holds the path"):
        refresh.refresh(file)
    assert file.read_bytes() == before


def case(name):
    """CI has time for the stock's walk-through only."""
    return pytest.param(name, marks=[] if name == "stock" else [pytest.mark.thorough])


@pytest.mark.long
@pytest.mark.parametrize("name", [case(name) for name in FILES])
def test_text_fits_a_fresh_run(name, monkeypatch, tmp_path):
    # The kernel, and the commands that it starts, share what the other tests compile.
    monkeypatch.setenv("HMJAX_CACHE", str(cache.folder))
    (tmp_path / "start.py").write_text("from hmjax.cli.startup import start_jax; start_jax()")
    monkeypatch.setenv("PYTHONSTARTUP", str(tmp_path / "start.py"))
    CHECKS[name](Page(refresh.run(FILES[name])))
