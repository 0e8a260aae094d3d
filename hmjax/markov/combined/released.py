"""The emission of a user's density, as the first release pickled it."""

from typing import Any

from hmjax.markov.combined.emission import Combined, Part
from hmjax.markov.custom import density
from hmjax.markov.sequences.table import COLUMNS, NUMBER


class Density(Combined):
    """Becomes a `Combined` with one part when it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        form, observed = NUMBER if state["bare"] else COLUMNS, state["observed"]
        model = density.Density.of(state["function"], state["declared"], state["sampler"], 0, 0)
        known = model.knowing(
            form=form, columns=observed, covariates=state["columns"][len(observed) :]
        )
        vars(self).update(vars(Combined((Part(known),), form)))
        object.__setattr__(self, "__class__", Combined)
