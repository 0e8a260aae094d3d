"""The part of the catch that is landed, from whichever columns or files give it."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from hmjax.io.tables.names import Role

LANDING_ROLES = {
    role.option: role
    for role in (
        Role(
            "landings_weight",
            "the landings' weights",
            r"land(ings?|ed)(mean)?(weights?|wt|w)(atage)?|wela|lw|wlandings",
        ),
        Role(
            "landed_share",
            "the share landed",
            r"land(ings?|ed)?(share|frac(tion)?|prop(ortion)?)|(share|prop(ortion)?)landed|lf",
        ),
        Role("catch_n", "the numbers caught", r"catch(n|numbers?)(atage)?|canum|cn|cat(chat)?age"),
        Role("landings_n", "the numbers landed", r"landings?(n|numbers?)(atage)?|lanum|latage"),
        Role("discards_n", "the numbers discarded", r"discards?(n|numbers?)(atage)?|dinum|datage"),
    )
}


class Landings(NamedTuple):
    """Frames with a row a year and a column an age."""

    share: pd.DataFrame
    """Of the fish caught, by number."""
    weight: pd.DataFrame | None
    """Of a landed fish. None if it is taken to be that of a caught one."""


def landings_of(found: Mapping[str, pd.DataFrame]) -> Landings | None:
    """From tables by the keys of `LANDING_ROLES`. None if they show no discards."""
    caught, landed, discarded = map(found.get, ("catch_n", "landings_n", "discards_n"))
    if "landed_share" in found:
        share = found["landed_share"]
    elif landed is not None and discarded is not None:
        share = landed / (landed + discarded)
    elif landed is not None and caught is not None:
        share = landed / caught
    elif caught is not None and discarded is not None:
        share = 1 - discarded / caught
    else:
        return None
    share = share.clip(0, 1)
    return Landings(share, found.get("landings_weight")) if (share < 0.999).any(axis=None) else None
