import re
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def case(name, *values):
    """The slowest use models whose commands and results other tests run."""
    is_slowest = name in ("assessment.md", "posterior.md", "otoliths.md", "regimes.md")
    is_slowest |= name in ("growth", "study", "survey", "regimes", "likelihood", "advice")
    return pytest.param(*values, id=name, marks=[pytest.mark.thorough] * is_slowest)


@pytest.mark.long
@pytest.mark.parametrize("page", [case(page.name, page) for page in PAGES if examples(page)])
def test_examples_run(page, capsys):
    exec("\n".join(examples(page)), {})
    printed = capsys.readouterr().out
    assert printed
    assert not re.search("failed|not-converged", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, part in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / file).exists()
        if part:
            headings = re.findall(r"^#+ (.*)", (page.parent / file).read_text("utf-8"), re.M)
            assert part in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


NOTEBOOKS = {
    "regimes": "[1998]",
    "study": "coverage_mc",
    "likelihood": "converged",
    "growth": "[2001]",
    "advice": "Recommended: ",
    "survey": "converged",
}


@pytest.mark.long
@pytest.mark.parametrize(("name", "shown"), [case(pair[0], *pair) for pair in NOTEBOOKS.items()])
def test_notebooks_run_and_are_stored_empty(name, shown, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=900).execute()
    assert shown in str([cell.get("outputs") for cell in notebook.cells])
