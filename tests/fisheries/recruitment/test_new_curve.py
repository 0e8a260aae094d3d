"""The architecture page's recipe for a new built-in curve."""

from typing import ClassVar

import numpy as np
import pytest

import hmjax
from hmjax.fisheries.recruitment.curves import CURVES, CurveShape


class Cushing(CurveShape):
    parameters: ClassVar = {"power": hmjax.bounded(0.5, -2.0, 2.0)}
    grid: ClassVar = {"power": (0.1, 0.5, 0.9)}

    def log_relative(self, p, s, xp):
        return p["power"] * xp.log(s)

    def log_slope(self, p, xp):
        return 0 * p["power"]

    def report(self, p, median_ssb):
        return {"power": p["power"]}


@pytest.mark.long
def test_a_shape_and_a_line_are_enough(monkeypatch):
    monkeypatch.setitem(CURVES, "cushing", Cushing())
    stock, model = hmjax.example("recruitment"), hmjax.Recruitment("cushing", 1)
    slope = np.polyfit(np.log(stock["ssb"]), np.log(stock["recruits"]), 1)[0]
    assert model.fit(stock).estimates["power"] == pytest.approx([slope], 1e-5)
    assert model.finding(stock).shifts == [1998]
