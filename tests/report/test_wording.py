"""Numbers and small results, as a reader sees them."""

import numpy as np
import pandas as pd

from hmjax import Rule, Status
from hmjax.advice.harvest import Harvest
from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.projection import Paths
from hmjax.core.results.integrating import LaplaceCheck
from hmjax.report.document import Document
from hmjax.report.extras import listing_of
from hmjax.report.topics.harvest import harvest_section


def test_thousands_have_a_comma_and_years_have_none():
    frame = pd.DataFrame({"lower": [10108.2, 9807.4, 9999.7], "seen": [1998, np.nan, 2001]})
    cells = [tuple(map(str, row)) for row in listing_of(frame).rows]
    assert cells == [("10,108", "1998"), ("9,807", "-"), ("10,000", "2001")]


def test_statuses_are_shown_as_their_text():
    assert str({Status.FAILED: 1, Outcome.NO_FIT: 2}) == "{'failed': 1, 'no-fit': 2}"


def test_a_check_of_the_laplace_approximation_is_a_sentence():
    by_nodes = repr(LaplaceCheck(10.5, 10.25, "quadrature", np.nan, np.inf))
    assert by_nodes == "The nll is 10.5000 by the Laplace approximation, and 10.2500 by quadrature."
    by_draws = repr(LaplaceCheck(10.5, 10.25, "importance sampling", 0.03, np.float64(12)))
    assert "10.2500 ± 0.03 by importance sampling" in by_draws
    assert by_draws.endswith("12 effective draws. That is too few to trust.")


def test_the_first_years_catch_stands_apart_from_the_average():
    catch = np.array([[3000.0, 17_000], [4000, 36_000], [8000, 52_000]])[..., None]
    runs = Paths(recruits=catch, ssb=catch, catch=catch, f=catch, landings=None)
    harvest = Harvest({"mine": Rule(f=0.2)}, range(2024, 2026), 100.0, 0.2, runs)
    (row,) = harvest.table().itertuples()
    assert (row.first_year, row.first_catch, row.median_catch) == (2024, 4000, 20_000)
    text = " ".join(Document("cod", sections=[harvest_section(harvest)]).text().split())
    assert "catch in 2024 2-year average its mean variability mine 4,000 20,000 20,000" in text
