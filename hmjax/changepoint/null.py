"""Series with no shift that are otherwise like the real one: as autocorrelated, and as variable.

A short series looks less autocorrelated than it is. Simulating at its estimated φ would give series
that look less so still, and the real one would stand out among them. So each simulated series gets
its own φ: the one at which its noise *looks* as autocorrelated as the data do. That removes the
bias of φ, and carries its error into the test.
"""

from functools import cached_property

import numpy as np

from hmjax.changepoint import red_noise
from hmjax.changepoint.regression import LOG_PRIOR, PHIS, AR1Regression
from hmjax.changepoint.series import YearlySeries
from hmjax.changepoint.variance import sd_by_year
from hmjax.core.arrays import Floats

_PHIS = np.array([-0.9, -0.5, -0.2, 0.1, 0.35, 0.55, 0.7, 0.82, 0.91, 0.99])
"""A series' own φ is interpolated among these."""
_NUMBERS_AT_ONCE = 2**17


class NoShift:
    """The fit of `series` with AR(1) errors and no step, as a source of series like it."""

    def __init__(self, series: YearlySeries) -> None:
        self._series = series
        self._basis = np.linalg.qr(series.design).Q
        curve = likeliest_curve(series)
        self.expected = series.curves[curve]
        """(year,): the curve. No statistic sees the level or the covariates' effects."""
        self._own = residuals = self._residuals((series.values - self.expected)[:, None])
        self.sd = float(residuals.std())
        self.roughness = float(self.roughness_of(residuals)[0])

    @cached_property
    def _relative_sd(self) -> Floats:
        phi = np.clip([1 - self.roughness / 2], -0.9, 0.95)
        return sd_by_year(red_noise.whitened(self._own, phi, self._series.gaps).ravel())

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        """(year, series) errors like the data's."""
        innovations, measurement = self.noise(random, count)
        phi = self.matching_phi(innovations, measurement, self.roughness)
        return self.errors(innovations, measurement, phi)

    def parameters(self, random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """(draw,) values of φ and of the errors' sd that the data allow."""
        innovations, measurement = self.noise(random, count)
        phi = self.matching_phi(innovations, measurement, self.roughness)
        noise = red_noise.coloured(innovations, phi, self._series.gaps)
        return phi, self.sd / self._residuals(noise).std(0)

    def noise(self, random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """(year, series) innovations, and errors of measurement."""
        innovations = (self._relative_sd * random.standard_normal((count, len(self._series)))).T
        measurement_sd = self._series.measurement_sd
        if measurement_sd is None:
            return innovations, np.zeros((1, count))
        return innovations, measurement_sd[:, None] * random.standard_normal(innovations.shape)

    def errors(self, innovations: Floats, measurement: Floats, phi: Floats | float) -> Floats:
        """(year, series): AR(1) noise plus `measurement`, with the variance of the data."""
        noise = red_noise.coloured(innovations, phi, self._series.gaps)
        variance_left = np.maximum(self.sd**2 - (measurement**2).mean(0), 0.05 * self.sd**2)
        return noise * np.sqrt(variance_left) / self._residuals(noise).std(0) + measurement

    def matching_phi(self, innovations: Floats, measurement: Floats, roughness: float) -> Floats:
        """(series,): the φ that gives each one's errors this roughness, or else the nearest."""
        count = innovations.shape[1]
        if count > 1 and innovations.size > _NUMBERS_AT_ONCE:
            return np.hstack(
                [
                    self.matching_phi(innovations[:, half], measurement[:, half], roughness)
                    for half in (slice(count // 2), slice(count // 2, None))
                ]
            )
        phis = _PHIS if self._series.shows_sign_of_phi else np.append(0, _PHIS[_PHIS > 0])
        at_each = self.errors(
            np.tile(innovations, len(phis)), np.tile(measurement, len(phis)), phis.repeat(count)
        )
        rough = np.minimum.accumulate(self.roughness_of(at_each).reshape(len(phis), count))
        upper = np.clip((rough > roughness).sum(0), 1, len(phis) - 1)
        rougher, smoother = rough[upper - 1, np.arange(count)], rough[upper, np.arange(count)]
        share = np.clip((rougher - roughness) / np.maximum(rougher - smoother, 1e-12), 0, 1)
        return phis[upper - 1] + share * (phis[upper] - phis[upper - 1])

    def roughness_of(self, errors: Floats) -> Floats:
        """(series,): von Neumann's ratio of their residuals, which is about 2(1 − φ)."""
        residuals = self._residuals(errors)
        changes = np.diff(residuals, axis=0) ** 2 / self._series.gaps[:, None]
        return changes.sum(0) / (residuals**2).sum(0)

    def _residuals(self, values: Floats) -> Floats:
        return values - self._basis @ (self._basis.T @ values)


def likeliest_curve(series: YearlySeries) -> int:
    """The index of the curve with the most evidence, under AR(1) errors and no step."""
    if len(series.curves) == 1 or len(series) <= series.design.shape[1]:
        return 0
    return int(AR1Regression(series, PHIS, LOG_PRIOR).log_evidence.max(0).argmax())
