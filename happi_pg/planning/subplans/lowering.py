"""Turns a branch with subplans into an ordinary one, whose sources carry their lineage in a column.

An outer join names each side once, so the text grows linearly, and PostgreSQL can hash it or use an index.

    SELECT r.a, s.b FROM r LEFT JOIN s ON s.a = r.a

becomes, where `lineage(s)` stands for a row's packed fact,

    SELECT a, b, lineage(r) || lineage FROM (
        SELECT r.*, m.b,
               CASE WHEN found THEN m.lineage ELSE none_of(m.lineage) OVER (PARTITION BY n) END AS lineage
        FROM (SELECT r.*, row_number() OVER () AS n FROM r) r
        CROSS JOIN (VALUES (true), (false)) v (found)
        LEFT JOIN LATERAL (SELECT s.b, lineage(s) FROM s WHERE s.a = r.a) m ON found) r
    WHERE lineage IS NOT NULL

A union becomes `SELECT a, any_of(lineage) FROM (… UNION ALL …) GROUP BY a`, with just the columns that are used.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from happi_pg.planning import derivations
from happi_pg.planning.branches import Aliases, Branch, Condition
from happi_pg.planning.plans import Output
from happi_pg.planning.subplans import join_order, lineage, pruning, reductions, short_circuits
from happi_pg.planning.subplans.join_order import Item, SemiJoin
from happi_pg.planning.subplans.operators import (
    FOUND,
    LABEL,
    LINEAGE,
    OuterJoin,
    Run,
    Union,
    UnionScan,
    free_aliases,
    nodes_of,
    visible_aliases,
)
from happi_pg.planning.subplans.pipelines import Pipeline
from happi_pg.planning.subplans.row_limit import RowLimit
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Node, Operator

Columns = dict[ColumnKey, ColumnRef]


class Lowering:
    """`shared` takes the statement's WITH queries, if it can have any.

    With `keeps_sure_facts`, a fact of probability 1 stays in the lineage, since its probability may yet be changed.
    """

    def __init__(self, aliases: Aliases, shared: list[tuple[str, Node]] | None, *, keeps_sure_facts: bool) -> None:
        self.aliases, self._shared, self._keeps_sure_facts = aliases, shared, keeps_sure_facts
        self._shared_names: dict[tuple[Union, tuple[int, ...]], str] = {}
        self.has_pruned = False

    def branch(
        self, branch: Branch, *, is_joined_later: bool = False, answer: Sequence[Output] | None = None
    ) -> Branch:
        """With `is_joined_later`, predicates on an enclosing query stay outermost, where a join can hash them.

        `answer` has the query's columns, if this is the query's only branch.
        """
        conditions = tuple(
            each._replace(branches=tuple(self.branch(inner, is_joined_later=True) for inner in each.branches))
            for each in branch.conditions
        )
        branch = replace(branch, conditions=conditions)
        if not any(isinstance(source, tree.Subplan) for source in branch.sources):
            return branch
        joiner = _Joiner(self, branch, is_joined_later=is_joined_later)
        if answer is not None and self._keeps_sure_facts:
            self.has_pruned = joiner.prune(answer)
        return joiner.lowered()

    def fact_lineages(self, branch: Branch) -> list[Node]:
        return [lineage.of_fact(fact, keeps_sure_facts=self._keeps_sure_facts) for fact in branch.facts]

    def with_lineage(self, branch: Branch, names: Sequence[str]) -> Node:
        """A query of the outputs under these names, and LINEAGE. The branch is lowered, and has no conditions."""
        whole = lineage.all_of([*self.fact_lineages(branch), *branch.lineage])
        return branch.select([*map(nodes.named, branch.outputs, names), nodes.named(whole, LINEAGE)])

    def scan(self, scan: UnionScan, used: Collection[ColumnKey]) -> Node:
        union = scan.union
        width = len(union.branches[0].outputs)
        places = tuple(
            place for place in range(width) if union.is_distinct or (scan.alias, derivations.term(place).name) in used
        )
        if union.is_correlated:
            return nodes.lateral(self._union(union, places), scan.alias)
        if self._shared is None:
            return nodes.subquery(self._union(union, places), scan.alias)
        if (union, places) not in self._shared_names:
            query = self._union(union, places)
            if any(isinstance(source, UnionScan) for branch in union.branches for source in branch.sources):
                # Inlined, a chain of these would nest too deeply for PostgreSQL to plan cheaply.
                query = tree.Materialized(query)
            self._shared_names[union, places] = self.aliases("_w")
            self._shared.append((self._shared_names[union, places], query))
        return nodes.table(None, self._shared_names[union, places], scan.alias)

    def _union(self, union: Union, places: Sequence[int]) -> Node:
        keys = [derivations.term(place) for place in places]
        members = []
        for branch in union.branches:
            narrowed = replace(branch, outputs=tuple(branch.outputs[place] for place in places))
            lowered = _Joiner(self, narrowed, is_joined_later=False).lowered(lists_conditions=True)
            members.append(self.with_lineage(lowered, [key.name for key in keys]))
        rows = nodes.union_all(members)
        if union.keeps_bags or not union.comparable.issuperset(places):
            return rows
        merged = nodes.named(lineage.any_in_group(nodes.column(None, LINEAGE)), LINEAGE)
        return nodes.select([*keys, merged], [nodes.subquery(rows, "u")], group_by=keys)


class _Decided(NamedTuple):
    """Arrays of the lineages that a row's own has taken to hold, and to fail."""

    holding: Node
    failing: Node


@dataclass
class _Known:
    """What the joins so far have told of each row. An excursion's part in it ends with the excursion."""

    limit: RowLimit
    joined: set[str] = field(default_factory=set)
    decided: _Decided | None = None
    # A computed column for each, which is true where all its predicates are.
    paths: dict[short_circuits.Path, Node] = field(default_factory=dict)
    # For each join of a run: whether it has a match, or was skipped and so may have one.
    may_match: dict[Run, tuple[Node, ...]] = field(default_factory=dict)

    def copy(self) -> _Known:
        return replace(self, joined=set(self.joined), paths=dict(self.paths), may_match=dict(self.may_match))


class _Joiner:
    """Lowers one branch."""

    def __init__(self, lowering: Lowering, branch: Branch, *, is_joined_later: bool) -> None:
        branch = reductions.as_aggregates(branch, lowering.aliases, lowering.branch)
        self._lowering, self._rows = lowering, Pipeline(lowering.aliases("_p"))
        sources, predicates = list(map(Item.of_source, branch.sources)), list(map(Item.of_predicate, branch.where))
        sources, own = (
            join_order.by_first_use(sources, [*branch.where, *branch.outputs]),
            join_order.defined_by(sources),
        )
        # With a correlated source it runs once for each outer row in any case, and should then filter early.
        is_joined_later = is_joined_later and join_order.used_by(sources) <= own
        outermost = tuple(each.node for each in predicates if is_joined_later and not each.uses <= own)
        predicates = [each for each in predicates if not is_joined_later or each.uses <= own]
        # What is worked out after all the joins.
        self._rest = replace(branch, sources=(), where=outermost, lineage=())
        self._lineage = list(branch.lineage)

        self._sources = join_order.needed_for(free_aliases([*nodes_of(self._rest), *self._lineage]), sources)
        others = [source for source in sources if source.defines.isdisjoint(join_order.defined_by(self._sources))]
        hidden = join_order.defined_by(others)
        self._predicates = [each for each in predicates if hidden.isdisjoint(each.uses)]
        filters = [each for each in predicates if not hidden.isdisjoint(each.uses)]
        self._semi_join = SemiJoin(join_order.needed_for(join_order.used_by(filters), others), filters)

        self._used = self._still_used(self._sources)
        joins = [each.node for each in (*self._sources, *self._semi_join.joins) if isinstance(each.node, OuterJoin)]
        self._facts = [*branch.facts, *(fact for join in joins for fact in join.match.facts)]
        self._known = _Known(RowLimit(len(joins)))
        self._pruning: pruning.Pruning | None = None

    def prune(self, answer: Sequence[Output]) -> bool:
        """Has the rows of impossible answers dropped, if that is worth it. Returns whether it is."""
        if join_order.independent_outer_joins(self._sources) >= pruning.LEAST_JOINS:
            self._pruning = pruning.Pruning(self._rows, self._rest, answer)
        return self._pruning is not None

    def _still_used(self, waiting: Sequence[Item]) -> Columns:
        """The columns that anything refers to which is not yet done, given the sources that are not."""
        used = _columns_in([*nodes_of(self._rest), *self._lineage])
        for item in (*waiting, *self._predicates, *self._semi_join.joins, *self._semi_join.predicates):
            used |= _of_aliases(references.columns_in(item.node), item.uses)
        return used

    def lowered(self, *, lists_conditions: bool = False) -> Branch:
        """With `lists_conditions`, its conditions become lineage too."""
        self._join_sources()
        rows, rest = self._rows, self._rest
        required = [self._filtered(self._semi_join, [])] if self._semi_join.predicates else []
        if lists_conditions:
            required += [self._condition(condition, []) for condition in rest.conditions]
            rest = replace(rest, conditions=())
        if required:
            (whole,) = rows.compute(lineage.all_of(required))
            rows.filter_keeping_estimate(nodes.is_not_null(whole))
            self._lineage.append(whole)
        parts = [part for part in self._lineage if part != lineage.ALWAYS]
        if rows.has_stages:
            # Other passes look for a fact's table among the sources.
            parts, rest = [*self._lowering.fact_lineages(rest), *parts], replace(rest, facts=())
        return rows.finished(replace(rest, lineage=tuple(parts)))

    def _join_sources(self) -> None:
        order = list(join_order.in_join_order(self._sources, self._predicates))
        own = join_order.defined_by(order)

        def take_ready_predicates() -> list[Node]:
            ready = [each.node for each in self._predicates if each.uses & own <= self._known.joined]
            self._predicates = [each for each in self._predicates if not each.uses & own <= self._known.joined]
            return ready

        for predicate in take_ready_predicates():
            self._rows.filter(predicate)
        for place, (source, aliases, _) in enumerate(order):
            waiting = order[place + 1 :]
            if isinstance(source, OuterJoin):
                self._keep_outer_join(source, waiting)
            else:
                lowered = self._lowering.scan(source, self._used) if isinstance(source, UnionScan) else source
                self._rows.join(lowered, _of_aliases(self._used, aliases))
            self._known.joined |= aliases
            for predicate in take_ready_predicates():
                if isinstance(source, OuterJoin):
                    self._rows.filter_keeping_estimate(predicate)
                else:
                    self._rows.filter(predicate)
            if isinstance(source, UnionScan) and source.union.removes_repeats:
                self._remove_repeats(waiting, own)

    def _keep_outer_join(self, join: OuterJoin, waiting: Sequence[Item]) -> None:
        """For a join whose rows stay, unlike those of a semi-join."""
        filters = [*self._predicates, *self._semi_join.predicates]
        items = [*waiting, *self._semi_join.joins, *filters]
        guards = self._where_it_matters(join, [*nodes_of(self._rest), *self._lineage, *(item.node for item in items)])
        own, number = self._outer_join(join, guards, pruning.wanted_of(join) if self._pruning else {})
        self._lineage.append(own)
        if self._pruning:
            is_filtered = not (filters or self._rest.conditions) and all(isinstance(w.node, OuterJoin) for w in waiting)
            self._pruning.after_join(join, number, self._known.joined, is_filtered=is_filtered)

    def _remove_repeats(self, waiting: Sequence[Item], own: set[str]) -> None:
        """A path of n optional steps can take the same k facts in (n choose k) ways, which all give one row."""
        ready = [part for part in self._lineage if free_aliases([part]) & own <= self._known.joined]
        self._lineage = [part for part in self._lineage if part not in ready]
        columns = _of_aliases(self._still_used(waiting), self._known.joined)
        self._lineage.append(self._rows.remove_repeats(columns, lineage.all_of(ready)))
        self._known = _Known(RowLimit(self._known.limit.join_count), self._known.joined)
        if self._pruning:
            self._pruning.forget()

    def _where_it_matters(self, join: OuterJoin, uses: Sequence[Node]) -> list[Node]:
        """Guards for a join whose columns are used only where a value is still open. See short_circuits.py."""
        if not join_order.matters_only_by_columns(join):
            return []
        paths = short_circuits.paths_to_uses(uses, visible_aliases([join]), self._known.joined)
        return [nodes.any_of(map(self._all_hold, paths))] if paths else []

    def _all_hold(self, path: short_circuits.Path) -> Node:
        """Builds on the column of a shorter path, if there is one, so that the text grows linearly."""
        columns = self._known.paths
        if path not in columns:
            length = next((n for n in reversed(range(len(path))) if path[:n] in columns), 0)
            start = [columns[path[:length]]] if length else []
            # The next path may part from this one before its last predicate, as that to a THEN does.
            ends = range(max(length + 1, len(path) - 1), len(path) + 1)
            computed = self._rows.compute(*(nodes.all_of([*start, *path[length:end]]) for end in ends))
            columns.update(zip((path[:end] for end in ends), computed, strict=True))
        return columns[path]

    def _outer_join(self, join: OuterJoin, guards: Sequence[Node], more: dict[ColumnKey, Node]) -> tuple[Node, Node]:
        """Returns the lineage that it adds to a row, and the number of the left row.

        Rows that fail the guards get no match. `more` are further values of the match, as for `_match`.
        """
        rows, found = self._rows, nodes.column(join.alias, FOUND)
        self._known.limit = self._known.limit.before_join(rows, found)
        number = rows.row_number()
        both = nodes.values([[nodes.true()], [nodes.false()]], join.alias, [FOUND])
        rows.join(both, {references.key_of(found): found})
        used = _of_aliases(self._used, visible_aliases([join]))
        is_only_counted = join.keeps_bags and used.keys() <= {(join.alias, LABEL)}
        values: dict[ColumnKey, Node] = {key: column for key, column in used.items() if key[0] != join.alias}
        if (join.alias, LABEL) in used:
            values[join.alias, LABEL] = join.match.outputs[0]
        match = self._match(join.match, values | more, [found, *guards])

        def over(aggregate: Node) -> Node:
            return nodes.window(aggregate, number)

        decided = None if is_only_counted else self._decided_before(join)
        if decided:
            match = _given(match, decided)
        if not isinstance(match, ColumnRef):
            (match,) = rows.compute(match)
        choices: list[tuple[Node, Node]] = [(found, match)]
        if is_only_counted:
            # With one possible match, every world has exactly one row: that match, or else the padded row.
            is_single = nodes.binary(Operator.LTE, over(nodes.call("count", match)), nodes.number(1))
            choices.insert(0, (is_single, nodes.case((nodes.negate(found), lineage.ALWAYS))))
        elif join.run:
            choices += self._without_unmatched_run(join.run, found, guards)
        own = nodes.case(*choices, otherwise=lineage.none_over(match, over))
        if decided:
            holding = nodes.call("array_append", decided.holding, match)
            failing = nodes.call("array_cat", decided.failing, over(nodes.call("array_agg", match)))
            own, *arrays = rows.compute(own, holding, nodes.case((found, decided.failing), otherwise=failing))
            self._known.decided = _Decided(*arrays)
        else:
            (own,) = rows.compute(own)
        rows.filter_halving_estimate(nodes.is_not_null(own))
        self._known.joined |= visible_aliases([join])
        return own, number

    def _without_unmatched_run(self, run: Run, found: Node, guards: Sequence[Node]) -> list[tuple[Node, Node]]:
        """At a run's last join, drops the row without any match. No world has it, and the query might fail on it."""
        is_skipped = [nodes.negate(nodes.call("coalesce", nodes.all_of(guards), nodes.false()))] if guards else []
        may_match = self._known.may_match[run] = (
            *self._known.may_match.get(run, ()),
            nodes.any_of([found, *is_skipped]),
        )
        return [(nodes.negate(nodes.any_of(may_match)), nodes.null())] if len(may_match) == run.length else []

    def _decided_before(self, join: OuterJoin) -> _Decided | None:
        """None unless another use of a table could be the same row, since only then could a match be decided."""
        if not any(fact.may_be(other) for fact in join.match.facts for other in self._facts if other is not fact):
            return None
        joined = Branch(facts=tuple(fact for fact in self._rest.facts if fact.alias in self._known.joined))
        own = nodes.array(self._lowering.fact_lineages(joined), "bytea")
        return self._known.decided or _Decided(own, nodes.array([], "bytea"))

    def _match(self, match: Branch, values: dict[ColumnKey, Node], guards: Sequence[Node]) -> Node:
        """Joins each row to its matches, or keeps it once. Returns the match's lineage, which is NULL for none.

        `values` are what is wanted of the match, each by the name that it is to have.
        """
        alias = self._lowering.aliases("_m")
        values = values | _of_aliases(Branch(conditions=match.conditions).columns, visible_aliases(match.sources))
        names = [derivations.term(place).name for place in range(len(values))]
        inner = self._lowering.branch(
            replace(match, conditions=(), outputs=tuple(values.values())), is_joined_later=True
        )
        columns = {key: _renamed(value, alias, name) for (key, value), name in zip(values.items(), names, strict=True)}
        own = columns[alias, LINEAGE] = nodes.column(alias, LINEAGE)
        query = nodes.lateral(self._lowering.with_lineage(inner, names), alias)
        self._rows.left_join(query, guards, columns)
        if not match.conditions:
            return own
        return lineage.all_of([own, *(self._condition(each, [nodes.is_not_null(own)]) for each in match.conditions)])

    def _condition(self, condition: Condition, guards: Sequence[Node]) -> Node:
        """The lineage of a semi-join or, if it is negated, of an anti-join."""
        lists = []
        for branch in condition.branches:
            with self._excursion() as number:
                lists.append(self._folded(self._match(branch, {}, guards), number))
        listed = lineage.appended(lists)
        if len(lists) > 1:
            (listed,) = self._rows.compute(listed)
        return lineage.none_of(listed) if condition.negated else lineage.any_of(listed)

    def _filtered(self, semi_join: SemiJoin, guards: Sequence[Node]) -> Node:
        """The lineage that the outer joins have a row which passes the predicates. The rows stay as they are."""
        joins = join_order.needed_for(join_order.used_by(semi_join.predicates), semi_join.joins)
        hidden = join_order.defined_by(joins)
        if ready := [each.node for each in semi_join.predicates if hidden.isdisjoint(each.uses)]:
            guards = self._rows.compute(nodes.all_of([*guards, *ready]))
        waiting = SemiJoin(joins, [each for each in semi_join.predicates if not hidden.isdisjoint(each.uses)])
        parts = [self._connected(part, guards) for part in join_order.independent_parts(waiting)]
        return nodes.guarded(lineage.all_of(parts), guards)

    def _connected(self, semi_join: SemiJoin, guards: Sequence[Node]) -> Node:
        """The same for one component. EXISTS distributes over OR, which may split it further."""
        (first, *others), predicates = semi_join
        if others and len(predicates) == 1 and (options := _disjuncts(predicates[0].node)):
            parts = [self._filtered(SemiJoin(semi_join.joins, [Item.of_predicate(each)]), guards) for each in options]
            lists = self._rows.compute(*map(lineage.as_list, parts))
            return lineage.any_of(*self._rows.compute(lineage.appended(lists)))
        assert isinstance(first.node, OuterJoin)
        with self._excursion() as number:
            matters = self._where_it_matters(first.node, [item.node for item in (*others, *predicates)])
            own, _ = self._outer_join(first.node, [*guards, *matters], {})
            passing = lineage.all_of([own, self._filtered(SemiJoin(others, predicates), guards)])
            return lineage.any_of(self._folded(passing, number))

    @contextmanager
    def _excursion(self) -> Iterator[Node]:
        known = self._known.copy()
        with self._rows.excursion() as number:
            yield number
        self._known = known

    def _folded(self, row_lineage: Node, number: Node) -> Node:
        """Leaves one row for each number, and returns the list of its rows' lineages."""

        def over(function: Node) -> Node:
            return nodes.window(function, number)

        if not isinstance(row_lineage, ColumnRef):
            (row_lineage,) = self._rows.compute(row_lineage)
        is_first = nodes.equal(over(nodes.call("row_number")), nodes.number(1))
        listed, is_kept = self._rows.compute(lineage.listed_over(row_lineage, over), is_first)
        self._rows.filter_keeping_estimate(is_kept)
        return listed


def _given(match: Node, decided: _Decided) -> Node:
    """The lineage of a match, in the worlds where the row that it joins holds."""
    return nodes.case(
        (nodes.equal(match, nodes.call("ANY", decided.failing)), nodes.null()),
        (nodes.equal(match, nodes.call("ANY", decided.holding)), lineage.ALWAYS),
        otherwise=match,
    )


def _disjuncts(predicate: Node) -> Sequence[Node]:
    while isinstance(predicate, tree.Parenthesised):
        predicate = predicate.value
    return predicate.operands if isinstance(predicate, tree.Operation) and predicate.operator is Operator.OR else ()


def _columns_in(parts: Iterable[Node]) -> Columns:
    return {key: column for part in parts for key, column in references.columns_in(part).items()}


def _of_aliases(columns: Columns, aliases: Collection[str]) -> Columns:
    return {key: column for key, column in columns.items() if key[0] in aliases}


def _renamed(value: Node, alias: str, name: str) -> ColumnRef:
    if isinstance(value, ColumnRef) and value.description:
        return nodes.described(alias, replace(value.description, name=name, may_be_null=True))
    return nodes.column(alias, name)
