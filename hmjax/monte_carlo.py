"""The p-value of a test by simulation, and the rule for stopping it early."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc

LEVEL = 0.05


class MonteCarloTest(NamedTuple):
    """Of `replicates` statistics simulated under the null, `exceeded` reached the observed one."""

    exceeded: int
    replicates: int

    @staticmethod
    def of(observed: float, simulated: ArrayLike) -> "MonteCarloTest":
        """From (replicate,) statistics, where a greater one is more evidence against the null.

        A NaN on either side counts as reaching it, so that a failure never looks significant.
        """
        reached = ~(np.asarray(simulated) < observed)
        return MonteCarloTest(int(reached.sum()), len(reached))

    @property
    def p_value(self) -> float:
        """(`exceeded` + 1) / (`replicates` + 1): the data count as one draw from the null."""
        return (self.exceeded + 1) / (self.replicates + 1)

    @property
    def rejected(self) -> bool:
        """Whether the p-value is at most `LEVEL`."""
        return self.p_value <= LEVEL

    def can_reject(self, most: int) -> bool:
        """Whether the test would reject after `most` replicates, if no more of them exceeded."""
        return self._replace(replicates=most).rejected

    def is_clear(self, risk: float) -> bool:
        """Whether `exceeded` lies in a tail of Binomial(`replicates`, `LEVEL`) smaller than `risk`.

        More replicates would then hardly move the p-value to the other side of `LEVEL`.
        """
        so_few = bdtr(self.exceeded, self.replicates, LEVEL)
        so_many = bdtrc(self.exceeded - 1, self.replicates, LEVEL)
        return bool(min(so_few, so_many) < risk)
