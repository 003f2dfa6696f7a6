"""Reactions written as text, such as "2 A + B <=> C"."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, NoReturn

_ARROW = re.compile(r"<=>|<->|⇌|->|→")
_REVERSIBLE = "<=>", "<->", "⇌"
# A charge belongs to a name only where no other name follows it: "H+ + OH-", but "A+B".
_TERM = re.compile(r"\s*(\d*)\s*((?:[^\W\d]|[(\[])[\w()\[\]*'·]*(?:[+-]+(?=\s*(?:\+|$)))?)\s*")

Side = dict[str, int]


class Reaction(NamedTuple):
    reactants: Side
    products: Side
    reversible: bool


def _refuse(text: str, place: int, cause: str) -> NoReturn:
    raise ValueError(
        f'{cause} at character {place + 1} of the reaction "{text}":\n  {text}\n  {" " * place}^'
    )


def terms(text: str, start: int, stop: int) -> Side:
    """The species between two places of `text`, and how many of each."""
    side: Side = {}
    while True:
        if (term := _TERM.match(text, start, stop)) is None:
            _refuse(text, stop - len(text[start:stop].lstrip()), "a species is expected")
        if (count := int(term[1] or 1)) == 0:
            _refuse(text, term.start(1), "a count of 1 or more is expected")
        side[term[2]] = side.get(term[2], 0) + count
        if term.end() == stop:
            return side
        if text[term.end()] != "+":
            _refuse(text, term.end(), '"+", "->" or "<=>" is expected')
        start = term.end() + 1


@cache
def parse(text: str) -> Reaction:
    arrows = list(_ARROW.finditer(text))
    if len(arrows) > 1:
        _refuse(text, arrows[1].start(), "each step needs its own string, but a second begins")
    reactants = terms(text, 0, arrows[0].start() if arrows else len(text))
    if not arrows:
        _refuse(text, len(text), '"->" or "<=>" is expected')
    products = terms(text, arrows[0].end(), len(text))
    if products == reactants:
        _refuse(text, arrows[0].start(), "nothing changes")
    return Reaction(reactants, products, reversible=arrows[0][0] in _REVERSIBLE)


def species_of(reactions: Sequence[str]) -> tuple[str, ...]:
    """In order of first mention."""
    steps = map(parse, reactions)
    return tuple(dict.fromkeys(name for step in steps for name in step.reactants | step.products))
