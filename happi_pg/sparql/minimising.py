"""Drops the patterns that the others imply.

Where the patterns can be mapped into a part of themselves with the selected variables kept, that
part has the same answers in every world, and so the same probabilities.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from happi_pg.sparql.algebra import Triple
from happi_pg.sparql.terms import Term, Variable

# The search is exponential at worst, and giving up costs only speed.
_MOST_TRIES = 5_000

Mapping = dict[Variable, Term]


def minimise(triples: Sequence[Triple], selected: Collection[Variable]) -> list[Triple]:
    kept = list(dict.fromkeys(triples))
    tries = iter(range(_MOST_TRIES))
    for triple in reversed(kept.copy()):
        rest = [other for other in kept if other != triple]
        if _maps_into([triple, *rest], rest, {variable: variable for variable in selected}, tries):
            kept = rest
    return kept


def _maps_into(triples: Sequence[Triple], targets: Sequence[Triple], mapping: Mapping, tries: Iterator[int]) -> bool:
    if not triples:
        return True
    for target in targets:
        if next(tries, None) is None:
            break
        extended = dict(mapping)
        fits = all(
            (extended.setdefault(term, image) if isinstance(term, Variable) else term) == image
            for term, image in zip(triples[0], target, strict=True)
        )
        if fits and _maps_into(triples[1:], targets, extended, tries):
            return True
    return False
