"""What both languages call to make subplans, and the choice between those and expansion.

*Expansion* distributes joins over outer joins and unions, until the query is a union of plain joins. Safe plans and
the delta queries of live views need that form, but n outer joins give 2ⁿ branches. So it is tried first, and given up
as soon as it passes a budget. The query is then translated again, with a subplan for each outer join and union.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

from happi_pg.errors import TooComplex
from happi_pg.planning import derivations
from happi_pg.planning.branches import MAX_BRANCHES, MAX_TABLES, Aliases, Branch, Condition, too_complex
from happi_pg.planning.plans import Output
from happi_pg.planning.subplans import lineage
from happi_pg.planning.subplans.lowering import Lowering
from happi_pg.planning.subplans.operators import (
    LINEAGE,
    OuterJoin,
    Run,
    Union,
    UnionScan,
    free_aliases,
    nodes_of,
    visible_aliases,
)
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node

T = TypeVar("T")

# Budgets for expansion, by `size_of`. The usual one allows three outer joins. The workers of Citus cannot join
# subplans, so there six are allowed.
USUAL_BUDGET, CITUS_BUDGET, NO_EXPANSION = 100, 800, 0
# A live view with subplans has no delta query, so it is expanded as far as a statement may grow.
VIEW_BUDGET = MAX_TABLES


class _OverBudget(Exception):
    pass


def expanded_if_small(translate: Callable[[int], T], budget: int) -> T:
    """`translate` must pass the budget that it is given to its Subplanner."""
    if budget != NO_EXPANSION:
        with suppress(_OverBudget, TooComplex):
            return translate(budget)
    return translate(NO_EXPANSION)


def size_of(union: Sequence[Branch], limit: int, *, counts_subqueries: bool = True) -> int:
    """How many joins and uses of tables the SQL of some branches has. Counting stops just past the limit."""

    def counted() -> Iterator[object]:
        for nested in (nested for branch in union for nested in branch.with_nested()):
            yield nested
            for source in nested.sources:
                yield source
                if counts_subqueries and not isinstance(source, tree.Table):
                    yield from (node for node in source.walk() if isinstance(node, tree.Table))

    return sum(1 for _ in islice(counted(), limit + 1))


class Padded(NamedTuple):
    """An outer join, as a branch to be joined to its left side."""

    branch: Branch
    join: OuterJoin
    # Those whose columns are NULL in a padded row.
    aliases: set[str]

    def column(self, value: Node) -> ColumnRef | None:
        """The value after the join, if it is a column that is padded."""
        if not (isinstance(value, ColumnRef) and value.table in self.aliases):
            return None
        return nodes.described(value.table, replace(nodes.description(value), may_be_null=True))

    def value(self, value: Node, null: Node | None = None) -> Node:
        """A value of the match after the join: NULL in a padded row."""
        return self.column(value) or nodes.guarded(value, [self.join.found], null)


class Subplanner:
    """See Lowering for `shared` and `keeps_sure_facts`."""

    def __init__(
        self, aliases: Aliases, budget: int, shared: list[tuple[str, Node]] | None = None, *, keeps_sure_facts: bool
    ) -> None:
        self._aliases, self._budget = aliases, budget
        self._lowering = Lowering(aliases, shared, keeps_sure_facts=keeps_sure_facts)

    @property
    def expands(self) -> bool:
        """Whether the query is to be expanded into branches, and so has no subplans."""
        return self._budget != NO_EXPANSION

    def check_size(self, union: Sequence[Branch]) -> None:
        limit = self._budget if self.expands else MAX_TABLES
        size = size_of(union, limit, counts_subqueries=self._budget != VIEW_BUDGET)
        if len(union) > MAX_BRANCHES or size > limit:
            raise _OverBudget if self.expands else too_complex()

    def lowered(self, branch: Branch) -> Branch:
        """The branch as the rest of the planner takes it. Its outputs must be all that is wanted of it."""
        return branch if self.expands else self._lowering.branch(branch)

    def lowered_query(self, branches: Sequence[Branch], outputs: Sequence[Output]) -> list[Branch]:
        """The same for all the branches of the outermost query."""
        if self.expands or len(branches) > 1:
            return list(map(self.lowered, branches))
        return [self._lowering.branch(branches[0], answer=outputs)]

    @property
    def has_pruned(self) -> bool:
        """Whether the query's rows depend on which facts have the probability 0 or 1. See pruning.py."""
        return self._lowering.has_pruned

    def scan(self, union: Union, alias: str) -> Branch:
        """A branch with the union's rows, whose outputs are the terms v1, v2, … of the alias."""
        if not union.is_distinct and all(branch.is_certain for branch in union.branches):
            rows = nodes.union_all([branch.select(derivations.terms(branch)) for branch in union.branches])
            return Branch(((nodes.lateral if union.is_correlated else nodes.subquery)(rows, alias),))
        return Branch((UnionScan(alias, union),), lineage=(nodes.column(alias, LINEAGE),))

    def outer_join(self, match: Branch, *, keeps_bags: bool, run: Run | None = None) -> Padded:
        """Outer joins that the match only passes on are moved out of it, or its negation would repeat their lineage.

        `r LEFT JOIN (s LEFT JOIN t ON q) ON p` is `(r LEFT JOIN s ON p) LEFT JOIN t ON q AND found(s)`, if p does
        not use t.
        """
        aliases, used = visible_aliases(match.sources), free_aliases(nodes_of(replace(match, sources=())))
        inside: list[Node] = []
        moved: list[OuterJoin] = []
        for source in reversed(match.sources):
            if isinstance(source, OuterJoin) and used.isdisjoint(visible_aliases([source])):
                moved.insert(0, source)
            else:
                inside.insert(0, source)
                used |= free_aliases([source])
        join = OuterJoin(self._aliases("_o"), replace(match, sources=tuple(inside)), keeps_bags, run=run)
        nested = (
            each if each.is_nested else replace(each, match=each.match.also(join.found), is_nested=True)
            for each in moved
        )
        # The join's real lineage comes with lowering. Until then, this marks the branch as uncertain.
        return Padded(Branch((join, *nested), lineage=(lineage.ALWAYS,)), join, aliases)

    def exists(self, union: Sequence[Branch], guards: Sequence[Node] = ()) -> tuple[Branch, Node]:
        """A *mark join*: a branch to join, and a Boolean that tells whether any of the branches has a row.

        It is false in the rows that fail the guards, which spares doubling rows whose result is already decided.
        """
        match = Branch(where=tuple(guards), conditions=(Condition(False, tuple(union)),))
        padded = self.outer_join(match, keeps_bags=False)
        return padded.branch, nodes.call("coalesce", padded.join.found, nodes.false())
