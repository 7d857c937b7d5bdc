"""An answer's provenance, or lineage: its derivations and the probabilities of their facts.

The answer holds if any derivation does, and a derivation holds if all its facts and conditions do. Without conditions,
the lineage is a monotone formula in disjunctive normal form (DNF).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

from happi_pg.errors import InvalidValue, LimitExceeded, NullValue, Unsupported
from happi_pg.inference.provenance.tally import Tally

MAX_DERIVATIONS = 1_000_000

# Each item is a fact's id or a Condition. Narrowing that union would cost time in every inner loop.
Derivation = tuple[Any, ...]


class Route(NamedTuple):
    """The event that a network has a path from `start` to `end`."""

    start: int
    end: int
    # Either `arcs` has the tail and the head of each arc, or `network` is a network that many answers share, or its id.
    arcs: tuple[tuple[int, int], ...] = ()
    network: Any = None


class Condition(NamedTuple):
    """Holds if one of its derivations does or, when negated, if none does.

    With a tally, each derivation is a row, and it holds if those that do have the tally's outcome.
    With a route, each is an arc, and it holds if those that do lead from the route's start to its end.
    """

    negated: bool
    derivations: tuple[Derivation, ...]
    tally: Tally | None = None
    route: Route | None = None


NEVER = Condition(False, ())


class SourceRow(NamedTuple):
    """Which row a fact is. Its key is the text of a JSON array, so that numbers keep their digits."""

    table: str
    columns: tuple[str, ...]
    key: str


@dataclass(slots=True)
class Provenance:
    derivations: Sequence[Derivation]
    probs: dict[int, float]
    has_conditions: bool = False
    # The graph whose ids the facts' are, or else the row that each is, if either is known.
    graph: str | None = None
    rows: dict[int, SourceRow] | None = None
    # Facts with one label in `blocks` are alternatives, and those with one label in `groups` are one fact.
    blocks: dict[int, int] = field(default_factory=dict)
    groups: dict[int, int] = field(default_factory=dict)

    @property
    def has_negation(self) -> bool:
        return self.has_conditions and any(c.negated or c.tally for c in conditions_in(self.derivations))

    @property
    def has_tallies(self) -> bool:
        return self.has_conditions and any(c.tally for c in conditions_in(self.derivations))

    @property
    def has_routes(self) -> bool:
        return self.has_conditions and any(c.route for c in conditions_in(self.derivations))


def conditions_in(derivations: Iterable[Derivation]) -> Iterator[Condition]:
    for item in chain.from_iterable(derivations):
        if isinstance(item, Condition):
            yield item
            yield from conditions_in(item.derivations)


def facts_in(derivations: Iterable[Derivation]) -> Iterator[int]:
    for item in chain.from_iterable(derivations):
        if isinstance(item, Condition):
            yield from facts_in(item.derivations)
        else:
            yield item


def replaced(derivations: Iterable[Derivation], change: Callable[[Condition], object]) -> tuple[Derivation, ...]:
    """Replaces each condition by what `change` returns for it.

    Where that is None, the condition stays, and those within it are replaced.
    """

    def changed(item: object) -> object:
        if not isinstance(item, Condition):
            return item
        new = change(item)
        return item._replace(derivations=replaced(item.derivations, change)) if new is None else new

    return tuple(tuple(map(changed, derivation)) for derivation in derivations)


def joined(derivations: Sequence[Derivation], *sources: Provenance) -> Provenance:
    """Builds the provenance of some derivations, taking each fact's probability and labels from whichever source has
    it.
    """
    found = Provenance(derivations, {}, Condition in map(type, chain.from_iterable(derivations)))
    facts = set(facts_in(derivations))
    for source in sources:
        own = list(filter(source.probs.__contains__, facts))
        found.probs.update(zip(own, map(source.probs.__getitem__, own), strict=True))
        for ours, theirs in ((found.blocks, source.blocks), (found.groups, source.groups)):
            ours.update((fact, theirs[fact]) for fact in (own if theirs else ()) if fact in theirs)
    return found


def renumbered(provenance: Provenance, numbers: Mapping[int, int]) -> Provenance:
    """Gives the facts new ids. A fact that `numbers` lacks is taken as certain, and is left out."""

    def changed(derivations: Sequence[Derivation]) -> tuple[Derivation, ...]:
        return tuple(
            tuple(
                item._replace(derivations=changed(item.derivations)) if isinstance(item, Condition) else numbers[item]
                for item in derivation
                if isinstance(item, Condition) or item in numbers
            )
            for derivation in derivations
        )

    def moved(by_fact: Mapping[int, Any]) -> dict[int, Any]:
        return {number: by_fact[fact] for fact, number in numbers.items() if fact in by_fact}

    return replace(
        provenance,
        derivations=changed(provenance.derivations),
        probs=moved(provenance.probs),
        rows=provenance.rows and moved(provenance.rows),
        blocks=moved(provenance.blocks),
        groups=moved(provenance.groups),
    )


def check_has_no_tallies(provenance: Provenance, what: str) -> None:
    if provenance.has_tallies:
        raise Unsupported(
            f"{what} is not supported for an answer that rests on an aggregate",
            hint="happi_formula, happi_influence, happi_what_if and happi_given are.",
        )


def check_size(derivation_count: int) -> None:
    if derivation_count > MAX_DERIVATIONS:
        raise LimitExceeded(
            f"an answer has {derivation_count} derivations, and the limit is {MAX_DERIVATIONS}",
            hint="Select more variables, or narrow the query.",
        )


def checked_ids(ids: Sequence[Any]) -> Derivation:
    if None in ids:
        raise NullValue("a derivation has a NULL among its ids")
    return tuple(ids)


def from_rows(rows: Iterable[tuple[Sequence[Any], Sequence[Any]]]) -> Provenance:
    """Checks the rows (ids, probabilities) that a user gave to an aggregate, and returns their provenance."""
    derivations = []
    probs: dict[int, float] = {}
    for ids, row_probs in rows:
        if len(ids) != len(row_probs):
            raise InvalidValue(f"a derivation has {len(ids)} ids but {len(row_probs)} probabilities")
        derivations.append(checked_ids(ids))
        for fact, prob in zip(ids, row_probs, strict=True):
            if prob is None:
                raise NullValue(f"fact {fact} has a NULL probability")
            if not 0 <= prob <= 1:
                raise InvalidValue(f"fact {fact} has probability {prob}, which is not between 0 and 1")
            if probs.setdefault(fact, float(prob)) != prob:
                raise InvalidValue(
                    f"fact {fact} has two probabilities, {probs[fact]} and {prob}",
                    hint="Ids must be unique across all the tables that the facts come from.",
                )
    return Provenance(derivations, probs)
