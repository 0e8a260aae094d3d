"""Pages as a real browser lays them out: wide, narrow and printed, with no network."""

import html
import json
import re
import shutil
import subprocess

import pytest

import hmjax
from hmjax.cli import main
from hmjax.report.plots.figures import add_units

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
needs_a_browser = pytest.mark.skipif(BROWSER is None, reason="no Chromium")
NAME = "<b>Cod</b> & <script>x</script> " + "Nordsjøtorsk" * 8
MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(frame => { const page = frame.contentDocument;
    page.querySelectorAll("details").forEach(folded => folded.open = true);
    return { spare: page.documentElement.clientWidth - page.documentElement.scrollWidth,
      title: page.querySelector("h1").textContent,
      marked: page.querySelectorAll("h1 *, script, i").length,
      first: page.querySelector("h1 + *").className, text: page.body.textContent,
      warnings: [...page.querySelectorAll("body > .warnings p")].map(one => one.textContent),
      broken: [...page.images].filter(image => !image.naturalWidth).length } })) }</script>"""


def views_of(page, scratch):
    views = [(1400, page), (360, page), (680, page.replace("@media print", "@media all"))]
    frames = (f'<iframe width="{w}" srcdoc="{html.escape(own)}"></iframe>' for w, own in views)
    harness = scratch / "views.html"
    harness.write_text(f"<meta charset=utf-8>{''.join(frames)}{MEASURE}", "utf-8")
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command = [BROWSER, *flags, f"--user-data-dir={scratch / 'profile'}", harness.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))


def text_once_checked(folder):
    """That of a page which fits, opens with its answer, and says each warning once."""
    wide, narrow, printed = views_of((folder / "report.html").read_text("utf-8"), folder)
    for view in (wide, narrow, printed):
        assert (view["spare"], view["marked"], view["broken"]) == (0, 0, 0)
        assert view["first"] == "verdict"
    assert not re.search(r"[Rr]egime[ _]0\b(?!\.)|\w\[0[],]", wide["text"])
    for warning in wide["warnings"]:
        assert wide["text"].count(warning.removeprefix("Warning: ")) == 1
    return wide["text"]


COMMANDS = {
    "growth": "--regimes 1 --bootstrap 0 --intervals wald --unit <i>kg</i>",
    "otoliths": "--models year,none --unit <i>mm</i>",
    "posterior": "--regimes 2 --draws 100 --warmup 100 --ssb-unit <i>t</i>",
    "skill": "--models mean,last-year,ricker --recruit-unit <i>fish</i>",
    "msy": "--methods recent --replicates 25 --bootstrap 0 --ssb-unit <i>t</i>",
    "cusp": "--bootstrap 19 --ssb-unit <i>t</i>",
    "edm": "--surrogates 19 --ssb-unit <i>t</i>",
    "assess": "--peels 2 --profile 3 --ssb-unit <i>t</i>",
    "study": "--replicates 20",
}


@pytest.mark.long
@needs_a_browser
@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_page_fits_and_users_text_stays_text(command, tmp_path):
    options = COMMANDS[command].split() + ["--name", NAME] * (command != "study")
    assert not main([command, "--example", *options, "--out", str(tmp_path)])
    text = text_once_checked(tmp_path)
    assert command == "study" or (text.strip().startswith(NAME) and f" in {options[-3]}" in text)


@pytest.mark.long
@needs_a_browser
def test_the_files_name_and_units_reach_the_page_as_text(tmp_path):
    stock = hmjax.example().assign(stock=NAME).rename(columns={"ssb": "SSB (tonnes)"})
    stock.to_csv(file := tmp_path / "cod.csv", index=False)
    options = ["--regimes", "1,2", "--bootstrap", "0", "--recruit-unit", "<i>fish</i>"]
    out = tmp_path / "out"
    assert not main(["recruitment", str(file), *options, "--intervals", "wald", "--out", str(out)])
    text = text_once_checked(out)
    assert text.strip().startswith(NAME)
    assert "SSB in tonnes, recruits in <i>fish</i>" in text


def test_units_reach_the_axes_of_their_quantities_alone():
    figure = hmjax.plot(hmjax.Recruitment(regimes=1).fit(hmjax.example()), ["series", "curves"])
    add_units(figure, {"SSB": "t", "recruits": "$1000s"})
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [
        ("Year", r"Recruits, in \$1000s (log scale)"),
        ("Spawning biomass (SSB), in t", r"Recruits, in \$1000s"),
    ]
