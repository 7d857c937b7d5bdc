"""Decides which of a branch's outer joins are needed, and in which order its sources are joined.

An outer join keeps every row of its left side, in every world. So where answers are sets, or where it has at most
one match, it matters only through its columns:

* If nothing uses them, it is dropped. That is *join elimination*.
* If only predicates do, it is a *semi-join*: it adds to a row's lineage, and adds no rows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from happi_pg.planning.subplans.operators import OuterJoin, free_aliases, visible_aliases
from happi_pg.planning.syntax.tree import Node


class Item(NamedTuple):
    """A source or a predicate."""

    node: Node
    defines: frozenset[str]
    uses: frozenset[str]

    @classmethod
    def of_source(cls, source: Node) -> Item:
        return cls(source, frozenset(visible_aliases([source])), frozenset(free_aliases([source])))

    @classmethod
    def of_predicate(cls, predicate: Node) -> Item:
        return cls(predicate, frozenset(), frozenset(free_aliases([predicate])))


class SemiJoin(NamedTuple):
    joins: Sequence[Item]
    predicates: Sequence[Item]


def defined_by(items: Sequence[Item]) -> set[str]:
    return {alias for item in items for alias in item.defines}


def used_by(items: Sequence[Item]) -> set[str]:
    return {alias for item in items for alias in item.uses}


def _adds_no_rows(source: Node) -> bool:
    return isinstance(source, OuterJoin) and (not source.keeps_bags or source.has_one_match_at_most)


def needed_for(aliases: Collection[str], sources: Sequence[Item]) -> list[Item]:
    """The sources without the outer joins that can be eliminated, if only these aliases are used."""
    used, needed = set(aliases), []
    for source in reversed(sources):
        if not (_adds_no_rows(source.node) and used.isdisjoint(source.defines)):
            needed.append(source)
            used |= source.uses
    return needed[::-1]


def independent_parts(semi_join: SemiJoin) -> list[SemiJoin]:
    """Its connected components. Each predicate must use one of its joins."""
    own = defined_by(semi_join.joins)
    components: list[set[str]] = []
    for item in (*semi_join.joins, *semi_join.predicates):
        aliases = (item.defines | item.uses) & own
        touched = [each for each in components if each & aliases]
        components = [each for each in components if not each & aliases] + [set(aliases).union(*touched)]
    return [
        SemiJoin(
            [join for join in semi_join.joins if join.defines & aliases],
            [predicate for predicate in semi_join.predicates if predicate.uses & aliases],
        )
        for aliases in components
    ]


def in_join_order(sources: Sequence[Item], predicates: Sequence[Item]) -> Iterator[Item]:
    """Inner joins first, as they may drop rows, then outer joins, and a cross product only if nothing else is left."""
    waiting, own = list(sources), defined_by(sources)
    joined: set[str] = set()

    def priority(source: Item) -> int:
        if isinstance(source.node, OuterJoin):
            return 1
        visible = joined | source.defines
        is_linked = source.uses & joined or any(
            each.uses & source.defines and each.uses & joined and each.uses & own <= visible for each in predicates
        )
        return 0 if is_linked or not joined else 2

    while waiting:
        chosen = min((source for source in waiting if source.uses & own <= joined), key=priority)
        waiting = [source for source in waiting if source is not chosen]
        joined |= chosen.defines
        yield chosen
