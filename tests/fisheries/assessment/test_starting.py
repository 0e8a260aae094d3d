import numpy as np
import pytest

from hmjax import Assessment
from hmjax.fisheries.assessment.declaring import estimated
from hmjax.fisheries.assessment.estimation import likelihood_for, rows_of
from hmjax.fisheries.assessment.starting import first_starts
from hmjax.fisheries.assessment.steps import STEPS
from hmjax.fisheries.assessment.tables import tables_of
from hmjax.studies.published.growth_index_scenarios import INDEX_SCENARIOS

STRONG = next(one for one in INDEX_SCENARIOS if one.label == "4-1-B")


@pytest.fixture(scope="module")
def misleading():
    """From no effect of the index, a search of these data ends 600 units above the optimum."""
    return STRONG.draw(np.random.default_rng([777, 8]))[0]


def effects_on_l_inf(data, count=1):
    data = data | {"bias": np.zeros(len(STRONG.years)), "species": STRONG.starting_values()}
    rows = rows_of([data])
    starts = first_starts(likelihood_for(STRONG, True), estimated(data, True), rows, count, 0)
    return STEPS["beta_l"] * starts.make(rows)["beta_l"][0]


@pytest.mark.long
def test_the_aged_fish_give_a_start_near_the_true_effect(misleading):
    own, from_ages = effects_on_l_inf(misleading)
    assert not own.any()
    np.testing.assert_allclose(from_ages, STRONG.beta_l, atol=0.05)


@pytest.mark.long
def test_with_no_ages_effects_of_either_sign_are_tried_in_any_unit_of_the_index(misleading):
    unaged = misleading | {"ages": 0 * misleading["ages"]}
    effects = effects_on_l_inf(unaged)
    assert effects.min() < -0.25 < 0.25 < effects.max()
    np.testing.assert_allclose(
        effects_on_l_inf(unaged | {"index": 5 * unaged["index"]}), effects / 5
    )
    assert len(effects_on_l_inf(unaged, count=3)) == len(effects) + 2


@pytest.mark.thorough
def test_a_strong_effect_is_found_where_one_start_missed_it(misleading):
    fit = Assessment().fit(**tables_of(STRONG, STRONG.years, misleading))
    np.testing.assert_allclose(fit.estimates["beta_l"], STRONG.beta_l, atol=0.03)
    assert abs(fit.estimates["msy"] - STRONG.points["msy"]) < 2 * fit.se["msy"]
