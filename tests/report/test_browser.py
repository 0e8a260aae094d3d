"""A page as a real browser lays it out, with no network."""

import html
import json
import re
import shutil
import subprocess

import pytest

import hmjax
from hmjax.cli import main

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
NAME = "<b>Cod</b> & <script>x</script> " + "Nordsjøtorsk" * 8
MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(frame => { const page = frame.contentDocument;
    return { spare: page.documentElement.clientWidth - page.documentElement.scrollWidth,
      title: page.querySelector("h1").textContent,
      marked: page.querySelectorAll("h1 *, script").length,
      first: page.querySelector("h1 + *").className, text: page.body.textContent,
      broken: [...page.images].filter(image => !image.naturalWidth).length } })) }</script>"""


@pytest.mark.long
@pytest.mark.skipif(BROWSER is None, reason="no Chromium")
def test_a_page_fits_wide_narrow_and_printed_and_users_text_stays_text(tmp_path):
    stock = hmjax.example().assign(stock=NAME).rename(columns={"ssb": "SSB (tonnes)"})
    stock.to_csv(file := tmp_path / "cod.csv", index=False)
    options = ["--regimes", "1,2", "--bootstrap", "0", "--recruit-unit", "<i>fish</i>"]
    assert not main(
        ["recruitment", str(file), *options, "--intervals", "wald", "--out", str(tmp_path / "out")]
    )

    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    views = [(1400, page), (360, page), (680, page.replace("@media print", "@media all"))]
    frames = (
        f'<iframe width="{width}" srcdoc="{html.escape(own)}"></iframe>' for width, own in views
    )
    (harness := tmp_path / "views.html").write_text(
        f"<meta charset=utf-8>{''.join(frames)}{MEASURE}", "utf-8"
    )
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", harness.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()

    measured = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))
    assert len(measured) == 3
    for view in measured:
        assert (view["spare"], view["marked"], view["broken"], view["first"]) == (
            0,
            0,
            0,
            "verdict",
        )
        assert view["title"].startswith(NAME)
        assert "SSB in tonnes, recruits in <i>fish</i>" in view["text"]
