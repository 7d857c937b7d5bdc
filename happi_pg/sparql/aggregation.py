"""Translates GROUP BY, aggregates and DISTINCT, each into one match over a grouping of other matches.

    SELECT ?s (COUNT(?o) AS ?n) { ?s :p ?o } GROUP BY ?s

becomes, with `g` a row for each count that a group has in some world, and the lineage that it has that count:

    SELECT g.subject, g.count FROM (outcomes of count(object) in p, by subject) g

Two rows with one triple are one solution, so each derivation has a *label* that says which solution it is of.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from happi_pg.errors import Unsupported
from happi_pg.planning import derivations, group_by
from happi_pg.planning.columns import Column
from happi_pg.planning.group_by import Aggregate, AggregateKind, Grouping
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.sparql import algebra, expressions
from happi_pg.sparql.algebra import Aggregation, Expression
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.matches import Binding, Bindings, Made, Match, may_be_unbound
from happi_pg.sparql.terms import XSD, Variable
from happi_pg.sparql.triple_patterns import Matcher


def _keys(matches: Sequence[Match], variables: Sequence[Variable], alias: str) -> dict[Variable, Binding]:
    def binding(variable: Variable, name: str) -> Binding:
        found = [match.bindings.get(variable) for match in matches]
        if all(isinstance(each, Cell) for each in found):
            return Cell(alias, Column(name, "text"), all(isinstance(each, Cell) and each.is_node for each in found))
        return Made(nodes.column(alias, name), any(map(may_be_unbound, found)))

    return {variable: binding(variable, derivations.term(n).name) for n, variable in enumerate(variables)}


def _key_values(match: Match, variables: Sequence[Variable]) -> list[Node]:
    return [nodes.plain_text(match.value(variable)) for variable in variables]


def distinct(matches: Sequence[Match], variables: Sequence[Variable], outer: Bindings, matcher: Matcher) -> list[Match]:
    """One solution for each distinct set of values. The matches may refer to `outer`, and the result keeps it."""
    if not matches:
        return []
    alias = matcher.alias("g")
    inputs = [matcher.subplanner.lowered(match.giving(_key_values(match, variables))) for match in matches]
    plan = Plan.of_rows(inputs, matcher.alias, has_indexes=True)
    branch = Grouping(alias, plan, len(variables), is_lateral=bool(outer)).branch()
    keys = _keys(matches, variables, alias)
    identity = tuple(binding.text for binding in keys.values())
    return [Match(branch.sources, lineage=branch.lineage, bindings={**outer, **keys}, identity=identity)]


class Aggregator:
    """With `is_expected`, each aggregate stands for its expected value."""

    def __init__(self, group: algebra.Group, matches: Sequence[Match], matcher: Matcher, *, is_expected: bool) -> None:
        self.group, self.matcher, self.is_expected = group, matcher, is_expected
        self.matches = matches or [Match(where=(nodes.false(),))]
        self.alias, self.keys = matcher.alias("g"), group.keys or ()
        self._outputs = [_key_values(match, self.keys) for match in self.matches]
        self._aggregates: list[Aggregate] = []
        self._averages: list[tuple[int, int]] = []
        self._carried: dict[str, Node] = {}
        # For each cell that is sure to be a number, its value as a numeric.
        self._numbers: dict[Node, Node] = {}

    def match(self, *, is_lateral: bool) -> Match:
        bindings = _keys(self.matches, self.keys, self.alias)
        identity = tuple(binding.text for binding in bindings.values())
        wanted, cell = [aggregation for _, aggregation in self.group.aggregations], functools.cache(self._cell)
        for variable, aggregation in self.group.aggregations:
            whole = aggregation._replace(limit=None)
            text = cell(whole if whole in wanted else aggregation)
            bindings[variable] = Made(text, may_be_null=True, number=self._numbers.get(text))
        label = self._input([m.label(n, list(map(m.value, self.keys))) for n, m in enumerate(self.matches, 1)])
        inputs = [match.giving(outputs) for match, outputs in zip(self.matches, self._outputs, strict=True)]
        branch = Grouping(
            self.alias,
            Plan.of_rows(list(map(self.matcher.subplanner.lowered, inputs)), self.matcher.alias, has_indexes=True),
            len(self.keys),
            is_total=self.group.keys is None,
            aggregates=self._aggregates,
            carried=self._carried,
            label=label,
            is_lateral=is_lateral,
            averages=self._averages if self.is_expected else None,
        ).branch()
        outcome = tuple(binding.text for binding in bindings.values())[len(identity) :]
        return Match(branch.sources, lineage=branch.lineage, bindings=bindings, identity=identity + outcome)

    def _input(self, values: Sequence[Node]) -> int:
        for outputs, value in zip(self._outputs, values, strict=True):
            outputs.append(value)
        return len(self._outputs[0]) - 1

    def _of_terms(self, function: str, argument: Expression) -> list[Node]:
        return [nodes.call(function, expressions.term(argument, match.bindings)) for match in self.matches]

    def _cells(self, argument: Expression) -> int:
        if isinstance(argument, Variable):
            cells = [match.value(argument) for match in self.matches]
        else:
            cells = self._of_terms("happi._cell", argument)
        return self._input([nodes.verbatim("(", cell, ' COLLATE "C")') for cell in cells])

    def _added(self, aggregate: Aggregate) -> Node:
        self._aggregates.append(aggregate)
        return group_by.aggregate(self.alias, len(self._aggregates) - 1)

    def _cell(self, aggregation: Aggregation) -> Node:
        name, argument, is_distinct, limit, _ = aggregation
        if argument is None:
            shown = algebra.visible_variables(self.group.pattern)
            solutions = [nodes.array(_key_values(match, shown), "text") for match in self.matches]
            count = self._added(
                Aggregate(AggregateKind.COUNT, None, self._input(solutions) if is_distinct else None, limit=limit)
            )
            return self._of_count(count)
        cells = self._cells(argument)
        if name in ("SAMPLE", "GROUP_CONCAT"):
            return self._of_certain_rows(aggregation, derivations.term(cells))
        distinct_by = cells if is_distinct and name not in ("MIN", "MAX") else None
        if name == "COUNT":
            return self._of_count(self._added(Aggregate(AggregateKind.COUNT, cells, distinct_by, limit=limit)))
        if self.is_expected:
            return self._expected(name, self._input(self._of_terms("happi._expected_number", argument)), distinct_by)
        if name in ("MIN", "MAX"):
            return self._extreme(name, argument, cells)
        numbers = self._input(self._of_terms("happi._number_of", argument))
        ranks = self._input(self._of_terms("happi._number_rank", argument))
        rank = self._added(Aggregate(AggregateKind.MAX, ranks))
        compared = limit if name == "SUM" else None
        total = self._added(
            Aggregate(AggregateKind.SUM, numbers, distinct_by, limit=compared, bits=24, type_rank=ranks)
        )
        term = nodes.call("happi._sum_as_term", total, rank)
        if name == "AVG":
            term = nodes.call("happi._average", term, self._added(Aggregate(AggregateKind.COUNT, numbers, distinct_by)))
        return nodes.call("happi._cell", term)

    def _of_certain_rows(self, aggregation: Aggregation, cell: Node) -> Node:
        if not all(match.is_certain for match in self.matches):
            raise Unsupported(
                f"the aggregate {aggregation.name} is not supported over uncertain solutions",
                hint="COUNT, SUM, MIN, MAX and AVG are. Work others out in SQL, over the rows of happi_query.",
            )
        column = f"c{len(self._carried)}"
        self._carried[column] = nodes.call("min", cell)
        if aggregation.name == "GROUP_CONCAT":
            cells = nodes.call("array_agg", nodes.verbatim("DISTINCT ", cell) if aggregation.is_distinct else cell)
            self._carried[column] = nodes.call("happi._group_concat", cells, nodes.text(aggregation.separator))
        return nodes.plain_text(nodes.column(self.alias, column))

    def _extreme(self, name: str, argument: Expression, cells: int) -> Node:
        keys = self._input(self._of_terms("happi._sort_key", argument))
        extreme = self._added(Aggregate(AggregateKind[name], cells, order=((keys, ""), (cells, ""))))
        found = [match.bindings.get(argument) if isinstance(argument, Variable) else None for match in self.matches]
        if not all(isinstance(each, Cell) for each in found):
            # One solution without a value makes the aggregate an error.
            lacking = [nodes.call("num_nulls", outputs[cells]) for outputs in self._outputs]
            extreme = nodes.guarded(
                extreme, [nodes.equal(self._added(Aggregate(AggregateKind.MAX, self._input(lacking))), nodes.number(0))]
            )
        return nodes.plain_text(extreme)

    def _expected(self, name: str, numbers: int, distinct_by: int | None) -> Node:
        value = self._added(
            Aggregate(AggregateKind.SUM if name == "AVG" else AggregateKind[name], numbers, distinct_by)
        )
        if name == "AVG":
            self._added(Aggregate(AggregateKind.COUNT, numbers, distinct_by))
            self._averages.append((len(self._aggregates) - 2, len(self._aggregates) - 1))
            value = group_by.average(self.alias, len(self._averages) - 1)
        return self._of_count(value)

    def _of_count(self, number: Node) -> Node:
        kind = "decimal" if self.is_expected else "integer"
        parts = nodes.text('"'), nodes.cast(number, "text"), nodes.text(f'"^^<{XSD}{kind}>')
        text = nodes.parenthesised(nodes.concatenate(parts))
        self._numbers[text] = number
        return text
