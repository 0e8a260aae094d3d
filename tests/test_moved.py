"""A pickle names functions by their module too, as when it holds a user's likelihood."""

import pickle

import pytest

import hmjax


@pytest.mark.parametrize(
    ("module", "name"),
    [("hmjax.markov.tuned", "forward"), ("hmjax.finding.result", "finding_table")],
)
def test_a_public_function_unpickles_from_its_released_module(module, name):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(hmjax, name)


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("hmjax.densities.counts", "ZeroInflated", "ZeroInflated"),
        ("hmjax.densities.counts", "RobustNegativeBinomial", "RobustNegativeBinomial"),
        ("hmjax.fisheries.recruitment.distributions", "Distribution", "Prior"),
    ],
)
def test_a_class_unpickles_under_its_released_name(module, name, now):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == now
