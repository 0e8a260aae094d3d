"""Recognising columns by the names that the field gives them.

A name is recognised only if every word in it is known. One that merely contains a known word is
never chosen: it is offered to the user, and it keeps a less usual name from being chosen.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, takewhile

from hmjax.io.formats.grid import Score

_UNITS = (
    r"(in|x|k?t|mt|kg|g|[cmu\N{GREEK SMALL LETTER MU}]m|microns?|ton(n|ne|elada)?s?|metric"
    r"|kilo(tonnes?|grams?)|grams?|lbs?|pounds|thousands?|[mb]illions?|numbers?|nos?|n|fish|eggs"
    r"|individuals|of|1?(000)+s?|1[0e]\d|estimated?|est|value|mean|median|years?|yrs?)"
)
_POWER = re.compile(r"\b((10|1 e|e) 0?[369]|(x 1 )?1?000( ?000)*( s)?)\b")
"""A multiple that `words_of` has split, such as 10^6 or x 1,000."""
_THOUSANDS = r"(?:x ?)?'?1?,?000'?s?"
_MULTIPLE = rf"(?:thousands?|[mb]illions?|{_THOUSANDS}|(?:x ?)?10\^[369])"
_MEASURE = r"(?:(?:metric |kilo)?ton(?:ne)?s?|kt|mt|kg|g|[cm]m|lbs?|pounds)"
_BARE_UNIT = re.compile(
    rf"[ _]({_MULTIPLE}(?:[ _](?:of[ _])?(?:{_MEASURE}|t|fish))?|{_MEASURE}|(?<= )t)$",
    re.IGNORECASE,
)
"""A unit that ends a name, without brackets. The t of `SSB_t` may be the time, and is no unit."""
_NEVER = re.compile(
    r"\b(low(er)?|lo|lwr|high(er)?|hi|up(per|r)?|[lu](cl|ci|b)|min|max|ci|sd|se|cv|std(ev|err)?"
    r"|var(iance)?|error|quantile|percentile|[qplu] (0?25|0?5|9\d+)|log|ln)\b|%"
    r"|\bper (spawner|recruit)\b"
)
"""A limit, an error, a logarithm or a ratio, wherever the name says so."""
_ABOUT = re.compile(
    r"\b(description|units?|notes?|comments?|source|length|per|ratio|lim|pa|msy|trigger|devs?"
    r"|deviations?|residuals?|assessment|lag|age$)\b"
)
"""Something about the quantity, and not the quantity. Brackets may say these of it."""


@dataclass(frozen=True)
class Role:
    """What a column is for, such as the year, and the names by which it is recognised.

    `option` chooses the column, and messages call it `title`. The rest are patterns for a name in
    lower case, without its brackets, blanks and units.
    """

    option: str
    title: str
    usual: str
    short: str = "(?!)"
    """Names that serve only if there is no usual one."""
    words: str = "(?!)"
    """A name with one of these words in it `resembles` the role, and is not chosen for that."""
    qualifiers: str = "(?!)"
    """Words that may stand before or after a name, and make it less usual, as `total` does."""
    never: str = "(?!)"
    """Words that show a name to be of something else."""

    def rank(self, name: str) -> int:
        """2 for a usual name, 1 for a possible one, and 0 for any other."""
        return max(_rank(self, name), 0)

    def resembles(self, name: str) -> bool:
        """Whether the name is one of its own, or has one of its `words` among others."""
        return _rank(self, name) != 0

    def candidates(self, names: Sequence[str]) -> list[int]:
        """The places of the names that have the best rank, if that is over 0."""
        ranks = [self.rank(name) for name in names]
        return [k for k, rank in enumerate(ranks) if rank == max(ranks) > 0]


_OF_AN_AMOUNT = (
    r"tot(al)?|annual|obs(erved)?|model|adults?|abundance|index|counts?|num|(19|20)\d\d|brood"
)
_OF_A_MODEL = r"\b(predicted|expected|fitted|forecast|projected)\b"
_A_YEAR = r"(?<!\d) (year|yr)s?$"
_OF_A_SIZE = r"average|avg|ave|obs(erved)?|body|at|age"
_A_COUNT = r"\b(n|nos?|numbers?|samples?|counts?)\b"

YEAR = Role(
    "year",
    "the year",
    r"(brood|spawning|calendar|fishing|ts)?(year|yr)s?|yearclass|a?ar|ano|an+ee|jahr|jaar|vuosi|год",
    r"by|brood|cohort|season|time|t|yrclass|yearof(spawning|recruitment|formation|growth)"
    r"|(return|run|model|data|survey|recruit(ment)?|spawn|cohort|growth|increment)(year|yr)",
    r"year|yr",
)
SSB = Role(
    "ssb",
    "SSB",
    r"ssb|spawn(ing|er)?(stock)?bio(mass)?(ssb)?|spawning(stock|output)(size)?|stocksize|spawners?"
    r"|escapement",
    r"s|sb|esc(a?p)?|spa?wn|parents?",
    r"ssb|spawners?|escapement|spawning (stock )?biomass",
    rf"{_OF_AN_AMOUNT}|females?|effective|spawning|biomass",
    _A_YEAR,
)
RECRUITS = Role(
    "recruits",
    "recruits",
    r"(recruit(s|ment)?|returns?)((at)?age\d\d?|\d)?",
    r"(r|rec|recr|recs)((at)?age\d\d?|\d)?|(age\d\d?|brood(year|yr))(recruit(s|ment)?|returns?)",
    r"recruit(s|ment)?|returns?",
    rf"{_OF_AN_AMOUNT}|aeq",
    _A_YEAR,
)
RECRUIT_AGE = Role("recruit_age", "the age of recruits", r"rec(ruit(s|ment)?)?age|ageatrecruitment")
MATURE = Role(
    "ssb",
    "SSB",
    r"(female)?maturebiomass",
    words=r"mature biomass|spawning output",
    qualifiers=SSB.qualifiers,
)
"""Names that serve only if no column has one of SSB's."""
SSB_UNIT = Role("ssb_unit", "SSB's unit", r"(stocksize|ssb)units?")
RECRUIT_UNIT = Role(
    "recruit_unit", "the unit of recruits", r"recruit(s|ment)units?|unitofrecruitment"
)
STOCK_NAME = Role(
    "stock",
    "the stock's name",
    r"assessment|(fish)?stock(name|code|id|keylabel)?",
    r"species(name)?",
)
RECRUIT_KIND = Role("recruit_kind", "the kind of recruits", r"recruit(s|ment)description")
STOCK_SIZE_KIND = Role("stock_size_kind", "the kind of stock size", r"stocksizedescription")
AGE = Role("age", "the age", r"ages?(group|class)?|alder")
SIZE = Role(
    "value",
    "the weight",
    r"stock(weights?|wt)|west",
    r"weights?|wt|wgt|waa|mass",
    r"weights?|wt",
    rf"{_OF_A_SIZE}|round|whole|live|catch|survey",
    _A_COUNT,
)
LENGTH = Role(
    "value",
    "the length",
    r"(fork|total|standard)?lengths?",
    r"len|laa",
    r"lengths?",
    _OF_A_SIZE,
    _A_COUNT,
)
ANY_SIZE = Role("value", "the size", r"sizes?", qualifiers=_OF_A_SIZE, never=_A_COUNT)
FISH = Role(
    "fish",
    "the fish",
    r"(fish|otolith|individual|specimen)(id|no|number|code)?",
    r"id|ind|sample(id)?",
)
INCREMENT = Role(
    "increment",
    "the increment",
    r"(growth|otolith)?(increment|inc)s?(width)?|ringwidth",
    r"width|growth",
    r"increment",
    r"annual|ring|measured|size",
)
WIDTH_BEFORE = Role(
    "width-before",
    "the width before",
    r"(width|radius)before|(initial|start(ing)?|previous)(width|radius)",
)


def words_of(name: str) -> str:
    """`StockSize_t` as `stock size t`, without accents."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", plain)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|%", parted.casefold()))


@lru_cache(maxsize=2**14)
def _rank(role: Role, name: str) -> int:
    """As `Role.rank`, and −1 for a name that only resembles the role's."""
    if not 0 < len(name) <= 120 or name[0].isdigit():
        return 0
    bare = re.sub(r"\x1b\[[\d;]*m|\(.*?\)|\[.*?\]", " ", name)  # a terminal's colours too
    words = _POWER.sub("thousands", words_of(bare))
    if is_a_limit(name) or re.search(r"/ *[^\W\d]", bare) or re.search(role.never, words):
        return 0
    parts, remarks = words.split(), _remarks(name) if role.qualifiers != Role.qualifiers else ""
    if re.search(_OF_A_MODEL, remarks) or (role is SSB and re.search(r"\bage \d+$", remarks)):
        return -bool(re.search(rf"\b({role.words})\b", words))
    plain = _cores(parts, "(?!)", _UNITS)
    if any(re.fullmatch(role.usual, text) for text in plain):
        return 1 if re.sub(r"\b(at )?age \d+\b", "", remarks).strip() else 2
    if any(re.fullmatch(role.short, text) for text in plain):
        return 1
    if role.qualifiers != Role.qualifiers:
        known = f"{role.qualifiers}|{_UNITS}"
        cores = _cores(parts, known, known)
        if any(
            len(text) > 1 and re.fullmatch(f"{role.usual}|{role.short}", text) for text in cores
        ):
            return 1
    return -bool(re.search(rf"\b({role.words})\b", words) and not _ABOUT.search(words))


def _remarks(name: str) -> str:
    """What a name says in brackets, apart from units. `3+` is spelled out."""
    text = " ".join(re.findall(r"[(\[](?!column \d)(.*?)[)\]]", name)).replace("+", " plus")
    words = _POWER.sub("", words_of(text)).split()
    return " ".join(word for word in words if not re.fullmatch(_UNITS, word))


def _cores(parts: list[str], before: str, after: str) -> list[str]:
    """What can be left of a name, once such words are taken off its start and its end."""
    lead, trail = (
        len([*takewhile(re.compile(pattern).fullmatch, own)])
        for pattern, own in ((before, parts), (after, parts[::-1]))
    )
    ends = product(range(lead + 1), range(len(parts) - trail, len(parts) + 1))
    # Case is no guide to where words end, since sSB is SSB. But 1.3 is not 13.
    return [re.sub(r"(?<!\d) | (?!\d)", "", " ".join(parts[a:b])) for a, b in ends]


def size_columns(names: Sequence[str]) -> list[int]:
    """The places of the names that head, or may head, a column of weights or lengths."""
    roles = SIZE, LENGTH, ANY_SIZE
    return [k for k, name in enumerate(names) if any(role.resembles(name) for role in roles)]


def is_a_limit(name: str) -> bool:
    """Whether a name is of a limit, an error or a logarithm, and not of the value itself."""
    return bool(_NEVER.search(words_of(name)))


def without_limit(name: str) -> str | None:
    """What a name such as `Low_Recruitment` or `High (95%)` is a limit or error of; else None."""
    words = words_of(re.sub(r"\(column \d+\)", "", name))
    if not _NEVER.search(words) or re.search(r"\b(log|ln|per)\b", words):
        return None
    return " ".join(re.sub(r"\b(\d+|limit|bound)\b", " ", _NEVER.sub(" ", words)).split())


def age_in(name: str) -> int | None:
    """The 3 of `Recruitment (age 3)` or of `R_3`."""
    match = re.search(r"\bage (\d\d?)\b|^(?:r|rec|recruits?|recruitment) (\d)$", words_of(name))
    return int(match[1] or match[2]) if match else None


def unit_in(name: str) -> str | None:
    """The tonnes of `SSB (tonnes)`, or of `SSB tonnes`, as a row of units may leave it."""
    for text in re.findall(r"[(\[](.*?)[)\]]", name):
        words = words_of(text).split()
        if words in (["000"], ["1000"]):
            return "thousands"
        if words and all(re.fullmatch(rf"{_UNITS}|\d+", word) for word in words):
            return None if {"est", "estimate", "mean", "median", "value"} & {*words} else text
    if not (bare := _BARE_UNIT.search(re.sub(r" ?[(\[].*?[)\]]", "", name).strip())):
        return None
    return "thousands" if re.fullmatch(_THOUSANDS, bare[1]) else bare[1].replace("_", " ")


def unit_called(text: str) -> str | None:
    """A unit in words, from a cell such as `Number x 1,000`, or ICES's `NE3`. None if unknown."""
    powers = {"": "fish", "3": "thousands", "6": "millions", "9": "billions"}
    if match := re.fullmatch(r"N(?:E(\d))?", text):
        return powers.get(match[1] or "")
    if match := re.fullmatch(r"numbers?(?: x 1((?:,000)+))?", text, re.IGNORECASE):
        return powers.get(str(match[1].count("0")) if match[1] else "")
    if text.casefold() in ("t", "tonnes", "metric tons"):
        return "tonnes"
    return unit_in(f"({text})")


def is_a_corner(name: str) -> bool:
    """Whether a cell names both the rows and the columns of a table, as `Year/age` does."""
    return bool(re.fullmatch(r"(year|yr)s? ages?|ages? (year|yr)s?", words_of(name))) and bool(
        re.search(r"[/\\|]", name)
    )


def by_birth(name: str) -> bool:
    """Whether a column of years counts year classes, so that recruits need no lag."""
    return bool(re.search(r"brood|class|cohort|spawn|^by$", words_of(name)))


def same_name(a: str, b: str) -> bool:
    return a.casefold().split() == b.casefold().split()


def score_of(wanted: Mapping[Role, str | None]) -> Score:
    """A function that gives the share of these roles that a header has.

    Each role counts under the name that is given for it, or else under one that resembles its own.
    """

    def score(names: Sequence[str]) -> float:
        found = [
            {
                k
                for k, name in enumerate(names)
                if (same_name(name, given) if given else role.resembles(name))
            }
            for role, given in wanted.items()
        ]
        return min(sum(map(bool, found)), len(set().union(*found))) / len(wanted)

    return score
