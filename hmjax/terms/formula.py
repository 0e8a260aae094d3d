"""A formula's text, taken apart into its response and its kinds of term. No data are needed."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hmjax.errors import InputError, choice
from hmjax.terms.expressions import NAME, QUOTED, Expression

_SMOOTH_OPTIONS = dict.fromkeys(["k", "bs", "by", "limits"])


class Linear(NamedTuple):
    """Terms such as `a * log(x)`, as `v0 * v1` and the expressions that those names stand for.

    `formulaic` sees only the former, and so neither code nor any text from the data.
    """

    algebra: str
    expressions: tuple[Expression, ...]


class GroupTerm(NamedTuple):
    """`(columns | factors)`, or with `||` if the columns' effects are not correlated."""

    columns: Linear
    factors: tuple[Expression, ...]
    is_correlated: bool


class Ar1Term(NamedTuple):
    """`ar1(time | factors)`."""

    time: Expression
    factors: tuple[Expression, ...]


class SmoothTerm(NamedTuple):
    """`s(*arguments, by=by, **options)`."""

    arguments: tuple[Expression, ...]
    by: Expression | None
    options: dict[str, Any]


@dataclass
class Formula:
    """What `parse` found. `response` is empty, or one expression, or the two of `cbind`."""

    response: tuple[Expression, ...] = ()
    fixed: Linear = field(default=Linear("1", ()))
    offsets: list[Expression] = field(default_factory=list)
    smooths: list[SmoothTerm] = field(default_factory=list)
    groups: list[GroupTerm] = field(default_factory=list)
    series: list[Ar1Term] = field(default_factory=list)

    def columns(self, groups: bool = True) -> list[str]:
        """The names that its terms read, with or without the effects by group and the series."""
        read = [*self.fixed.expressions, *self.offsets]
        for smooth in self.smooths:
            read += filter(None, [*smooth.arguments, smooth.by])
        if groups:
            read += [e for term in self.groups for e in (*term.columns.expressions, *term.factors)]
            read += [e for term in self.series for e in (term.time, *term.factors)]
        return [name for expression in read for name in expression.columns]


def parse(text: str) -> Formula:
    """Read `response ~ terms` or `~ terms`."""
    sides = [side for _, side in _split(text, "~")] if isinstance(text, str) else []
    if len(sides) != 2 or not sides[1]:
        raise InputError(f"A formula is text such as 'y ~ x' or '~ x'; got {text!r}.")
    formula, fixed = Formula(_response(sides[0])), "1"
    for k, (sign, term) in enumerate(_split(sides[1], "+-")):
        whole = re.fullmatch(r"(s|ar1|offset|)\s*(\(.*\))", term, re.DOTALL)
        is_whole = whole and _closing(whole[2], 0) == len(whole[2])
        function, inside = (whole[1], whole[2][1:-1]) if whole and is_whole else ("", "")
        bars = [side for _, side in _split(inside, "|")]
        if not function and len(bars) == 1:
            fixed += f" {sign or '+'} {term}" if term or k else ""
        elif sign == "-":
            raise InputError(f"{term!r} cannot be subtracted in a formula.")
        elif function == "s":
            formula.smooths.append(_smooth(term))
        elif function == "offset":
            formula.offsets.append(Expression.parse(inside).checked())
        elif function == "ar1" and len(bars) <= 2:
            # glmmTMB writes ar1(time + 0 | group).
            time = Expression.parse(re.sub(r"^0\s*\+|\+\s*0$", "", bars[0])).checked()
            formula.series.append(Ar1Term(time, _factors(bars[1]) if bars[1:] else ()))
        elif not function and len(bars) <= 3 and bars[0] and not any(bars[1:-1]):
            factors: tuple[Expression, ...] = ()
            for _, nested in _split(bars[-1], "/"):
                factors += _factors(nested)
                formula.groups.append(GroupTerm(_linear(bars[0]), factors, len(bars) == 2))
        else:
            raise InputError(f"Cannot read {term!r}. Write (1 + x | group) or ar1(time | group).")
    formula.fixed = _linear(fixed)
    return formula


def _response(text: str) -> tuple[Expression, ...]:
    if not text:
        return ()
    whole = Expression.parse(text)
    call = whole.node
    if isinstance(call, ast.Call) and ast.unparse(call.func) == "cbind" and len(call.args) == 2:
        return tuple(map(whole.part, call.args))
    return (whole.checked(),)


def _factors(text: str) -> tuple[Expression, ...]:
    factors = tuple(Expression.parse(one).checked() for _, one in _split(text, ":"))
    if not all(isinstance(one.node, ast.Name | ast.Call) for one in factors):
        raise InputError(
            f"Cannot group by {text!r}. Write g, a:b or a/b, and a term for each crossed factor."
        )
    return factors


def _smooth(text: str) -> SmoothTerm:
    whole, by, options = Expression.parse(text), None, {}
    assert isinstance(whole.node, ast.Call)
    for keyword in whole.node.keywords:
        choice("option of s", keyword.arg, _SMOOTH_OPTIONS)
        if keyword.arg == "by":
            by = whole.part(keyword.value)
            continue
        try:
            options[str(keyword.arg)] = ast.literal_eval(keyword.value)
        except (ValueError, TypeError):
            raise InputError(
                f"In {text!r}, write as in k=10, bs='cc' and limits=(0, 24), with plain values."
            ) from None
    if len(whole.node.args) not in (1, 2):
        raise InputError(f"{text!r} must be a smooth of one or two columns.")
    return SmoothTerm(tuple(map(whole.part, whole.node.args)), by, options)


def _linear(text: str) -> Linear:
    found: dict[str, Expression] = {}
    algebra, at = "", 0
    while at < len(text):
        if name := re.match(rf"(?:{NAME})(\s*\()?", text[at:]):
            end = _closing(text, at + name.end() - 1) if name[1] else at + name.end()
            expression = Expression.parse(text[at:end]).checked()
            found.setdefault(expression.text, expression)
            algebra, at = f"{algebra} v{[*found].index(expression.text)} ", end
        elif text[at] in "+-*/:^()0123456789" or text[at].isspace():
            algebra, at = algebra + text[at], at + 1
        else:
            raise InputError(
                f"Cannot read {text[at:]!r} in the formula. Put effects by group in brackets of "
                "their own, as in (1 | g), and an unusual column name in backticks."
            )
    return Linear(algebra, tuple(found.values()))


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character that is not quoted, with its place and the brackets left open after it."""
    depth = 0
    for token in re.finditer(rf"`[^`]*`|{QUOTED}|(.)", text, re.DOTALL):
        depth += (token[1] == "(") - (token[1] == ")")
        if depth < 0:
            break
        if token[1]:
            yield token.start(), token[1], depth
    if depth:
        raise InputError(f"The brackets of {text!r} do not match.")


def _closing(text: str, opening: int) -> int:
    """The place after the bracket that closes the one at `opening`."""
    return opening + 1 + next(at for at, _, depth in _depths(text[opening:]) if not depth)


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """The parts between those separators that are outside brackets, each after its separator."""
    cuts = [at for at, character, depth in _depths(text) if not depth and character in separators]
    spans = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [(text[a] if a >= 0 else "", text[a + 1 : b].strip()) for a, b in spans]
