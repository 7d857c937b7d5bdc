"""Decides which of a branch's outer joins are needed, and in which order its sources are joined.

An outer join keeps every row of its left side, in every world. So where answers are sets, or where it has at most
one match, it matters only through its columns:

* If nothing uses them, it is dropped. That is *join elimination*.
* If only predicates do, it is a *semi-join*: it adds to a row's lineage, and adds no rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from happi_pg.planning.subplans.operators import OuterJoin, free_aliases, visible_aliases
from happi_pg.planning.syntax import references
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


def matters_only_by_columns(source: Node) -> bool:
    return isinstance(source, OuterJoin) and (not source.keeps_bags or source.has_one_match_at_most)


def needed_for(aliases: Collection[str], sources: Sequence[Item]) -> list[Item]:
    """The sources without the outer joins that can be eliminated, if only these aliases are used."""
    used, needed = set(aliases), []
    for source in reversed(sources):
        if not (matters_only_by_columns(source.node) and used.isdisjoint(source.defines)):
            needed.append(source)
            used |= source.uses
    return needed[::-1]


def by_first_use(sources: Sequence[Item], parts: Sequence[Node]) -> list[Item]:
    """Puts the outer joins in the order in which these parts use them, so that an early one can decide a value."""
    aliases = dict.fromkeys(alias for part in parts for alias, _ in references.columns_in(part))
    ranks = {alias: rank for rank, alias in enumerate(aliases)}

    def rank_of(source: Item) -> int:
        return min(ranks.get(alias, len(aliases)) for alias in source.defines)

    for source in reversed(sources):
        for alias in source.uses:
            ranks[alias] = min(ranks.get(alias, len(aliases)), rank_of(source))
    return list(_in_order(sources, lambda source, _: rank_of(source) if isinstance(source.node, OuterJoin) else -1))


def independent_outer_joins(sources: Sequence[Item]) -> int:
    """How many there are that no other source uses. Each of them can double the rows."""
    used = used_by(sources)
    return sum(1 for source in sources if isinstance(source.node, OuterJoin) and used.isdisjoint(source.defines))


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
    own = defined_by(sources)

    def priority(source: Item, joined: set[str]) -> int:
        if isinstance(source.node, OuterJoin):
            return 1
        visible = joined | source.defines
        is_linked = source.uses & joined or any(
            each.uses & source.defines and each.uses & joined and each.uses & own <= visible for each in predicates
        )
        return 0 if is_linked or not joined else 2

    return _in_order(sources, priority)


def _in_order(sources: Sequence[Item], priority: Callable[[Item, set[str]], int]) -> Iterator[Item]:
    """Each source after those that it uses. `priority` is also given the aliases so far, and the lowest goes first."""
    waiting, own = list(sources), defined_by(sources)
    joined: set[str] = set()
    while waiting:
        ready = (source for source in waiting if source.uses & own <= joined)
        chosen = min(ready, key=lambda source: priority(source, joined))
        waiting = [source for source in waiting if source is not chosen]
        joined |= chosen.defines
        yield chosen
