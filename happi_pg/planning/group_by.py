"""GROUP BY and aggregates over uncertain rows, by listing each group's possible outcomes.

A grouping is a source with a row for each *outcome* of each group: each set of values that its aggregates can have.

    SELECT a, count(*) FROM r GROUP BY a

becomes

    SELECT g.a, o.aggregates[1], o.condition
    FROM (SELECT a, string_agg(derivation) AS lineage FROM r GROUP BY a) g, unnest(happi._outcomes(g.lineage)) o

The condition is the lineage of that outcome, so HAVING, joins and all else treat its row as any other. Where an answer
is about one group, the outcomes' probabilities can simply be added up instead.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from happi_pg import packing
from happi_pg.planning import derivations, order_by, python_calls
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import PythonFunction, Wanted
from happi_pg.planning.plans import Plan
from happi_pg.planning.python_calls import HasStagedForm, PythonCall
from happi_pg.planning.syntax import arithmetic, nodes, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef, Operator, OrderBy, Select

_ROW_COUNT = "row_count"


class AggregateKind(Enum):
    COUNT = "count"
    # Of a number, or the text of one.
    SUM = "sum"
    MIN = "min"
    MAX = "max"


class Aggregate(NamedTuple):
    """Its numbers are places among the outputs of a grouping's inputs. NULLs are skipped."""

    kind: AggregateKind
    # None counts every row.
    value: int | None = None
    distinct_by: int | None = None
    # Places and directions. A sum takes its rows in this order, and min and max go by it in place of the value.
    order: tuple[tuple[int, str], ...] = ()
    # The number that it is compared with, if nothing else is done with it.
    limit: str | None = None
    # For a sum that may be rounded to a float before that: the bits of the float's significand.
    bits: int | None = None
    # Of what a sum adds, if that is numeric, real or double precision. A float comes as the text of its double.
    addend_type: str | None = None
    # In place of that, for SPARQL: where each row has its happi._number_rank.
    type_rank: int | None = None


@dataclass(frozen=True)
class _Request:
    """What happi._outcomes is asked of each group. Users store its JSON in compiled text, so that may only grow."""

    wanted: Wanted
    is_total: bool
    # Each has the fields of encodings.Aggregate, in their order.
    aggregates: tuple[tuple[object, ...], ...]
    averages: tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class _Outcomes(PythonCall):
    """A SELECT over each group, as "g", and each of its outcomes, as "o"."""

    function = PythonFunction.OUTCOMES
    outputs: tuple[Node, ...]
    groups: Node
    key_count: int
    # The derivations, labels and inputs of a group's rows.
    lists: tuple[Node, ...]
    request: _Request

    def arguments(self) -> Select:
        return nodes.select(
            [*self.lists, nodes.text(json.dumps(astuple(self.request)))], [nodes.subquery(self.groups, "g")]
        )

    def call_key(self) -> Sequence[Node]:
        """With the group's size, so that a statement which gives it other rows finds no result."""
        return [*(derivations.term(n, "g") for n in range(self.key_count)), nodes.column("g", _ROW_COUNT)]

    def expanded(self) -> Node:
        found = python_calls.or_failure(nodes.call("happi._outcomes", *self.arguments().outputs), "happi._outcome[]")
        return self._joined_to(nodes.named(nodes.call("unnest", found), "o"))

    def with_result(self, result: Node) -> Node:
        return self._joined_to(python_calls.records(result, "happi._outcome", "o"))

    def _joined_to(self, outcomes: Node) -> Node:
        return nodes.select(self.outputs, [nodes.subquery(self.groups, "g"), outcomes])


@dataclass(frozen=True, slots=True)
class _Groups(Select, HasStagedForm):
    """Its first outputs are the keys. PostgreSQL shows any one of a key's equal values, such as 1.0 and 1.00."""

    has_identical_keys: bool = True

    def staged(self) -> Node:
        """Every statement shows the values whose text comes first."""
        if self.has_identical_keys:
            return self
        keys = self.group_by
        texts = nodes.order((nodes.verbatim(nodes.cast(key, "text"), ' COLLATE pg_catalog."C"'), "") for key in keys)
        chosen = [nodes.column(None, f"_key{n}") for n in range(len(keys))]
        firsts = (nodes.window(nodes.call("first_value", key), *keys, order=texts) for key in keys)
        rows = nodes.select([nodes.star(), *map(nodes.named, firsts, (each.name for each in chosen))], self.sources)
        shown = (nodes.named(key, derivations.term(n).name) for n, key in enumerate(chosen))
        return replace(
            self,
            outputs=(*shown, *self.outputs[len(keys) :]),
            sources=(nodes.subquery(rows, "d"),),
            group_by=tuple(chosen),
            has_identical_keys=True,
        )


@dataclass(frozen=True, slots=True)
class _GroupedSource(tree.Subquery):
    """A grouping's source, which can be written again in another form."""

    grouping: Grouping = field(kw_only=True, compare=False)

    def _rebuilt(self, values: Sequence[Any]) -> Node:
        # Once its SQL has been rewritten, the grouping no longer describes it.
        return tree.Subquery(*values)


def grouping_of(source: Node) -> Grouping | None:
    return source.grouping if isinstance(source, _GroupedSource) else None


def has_aggregates(node: Node) -> bool:
    """Whether it is a grouping with aggregates, or has one in a subquery."""
    if grouping := grouping_of(node):
        return bool(grouping.aggregates)
    return isinstance(node, _Outcomes) or any(map(has_aggregates, node.children()))


@dataclass(frozen=True)
class Grouping:
    """Its source has the keys as its terms, the carried columns, and those of `aggregate` and `average`."""

    alias: str
    # Its branches are the inputs, whose first outputs are the keys. Each row of one must be one row of the bag.
    plan: Plan
    key_count: int
    # Without GROUP BY there is a group even where there are no rows.
    is_total: bool = False
    aggregates: Sequence[Aggregate] = ()
    # Further columns that are the same in every world, each as an aggregate of PostgreSQL's over the inputs.
    carried: Mapping[str, Node] = field(default_factory=dict)
    # The output in which the derivations of one row agree, if a row may have several.
    label: int | None = None
    is_lateral: bool = False
    # For expected values: pairs of a sum and a count among the aggregates.
    averages: Sequence[tuple[int, int]] | None = None

    def branch(self, wanted: Wanted = Wanted.CONDITIONS, *, is_staged: bool = False) -> Branch:
        """It has the column `condition`, or else `prob`.

        For staged expected values, `prob` is NULL where Python has yet to solve the column `unsolved`.
        """
        query = self._outcomes(wanted, is_staged) if self.aggregates or self.is_total else self._existence()
        source = _GroupedSource(query, self.alias, is_lateral=self.is_lateral, grouping=self)
        lineage = (nodes.column(self.alias, "condition"),) if wanted is Wanted.CONDITIONS else ()
        return Branch((source,), lineage=lineage)

    def _groups(self, rows: Node, outputs: Sequence[Node]) -> Select:
        keys = derivations.term_columns(self.key_count)
        carried = [nodes.named(node, name) for name, node in self.carried.items()]
        plain = nodes.select(
            [*keys, *carried, *outputs], [nodes.subquery(rows, "d")], group_by=None if self.is_total else keys
        )
        values = (value for branch in self.plan.branches for value in branch.outputs[: self.key_count])
        return _Groups(
            plain.outputs,
            plain.sources,
            group_by=plain.group_by,
            having=plain.having,
            has_identical_keys=all(map(_is_identical_if_equal, values)),
        )

    def _kept(self) -> list[Node]:
        return [
            *(derivations.term(n, "g") for n in range(self.key_count)),
            *(nodes.column("g", c) for c in self.carried),
        ]

    def _existence(self) -> Node:
        marks = [nodes.constant_bytes(packing.mark(kind)) for kind in (packing.ANY_OF, packing.CLOSE)]
        condition = nodes.concatenate([marks[0], derivations.collected(), marks[1]])
        return self._groups(order_by.listed(self.plan, self.plan.branches), [nodes.named(condition, "condition")])

    def _order(self, aggregate: Aggregate) -> OrderBy:
        keys = aggregate.order or [(aggregate.value or 0, "")]
        return nodes.order((derivations.term(place), direction) for place, direction in keys)

    def _rank(self, place: int, order: OrderBy) -> Node:
        window = nodes.window(nodes.call("rank"), *derivations.term_columns(self.key_count), order=order)
        return nodes.guarded(window, [nodes.negate(nodes.is_absent(derivations.term(place)))])

    def _inputs(self, is_expected: bool) -> tuple[list[Node], list[list[object]]]:
        """The numbers that Python gets of each row, and the aggregates in terms of them.

        Values of any type stand as their rank in the group.
        """
        inputs: dict[str, tuple[int, Node]] = {}

        def added(node: Node) -> int:
            return inputs.setdefault(nodes.to_sql(node), (len(inputs), nodes.cast(node, "text")))[0]

        def described(each: Aggregate) -> list[object]:
            value = distinct = order = type_rank = None
            if each.value is not None and each.kind is AggregateKind.COUNT:
                value = added(
                    nodes.call("nullif", nodes.call("num_nonnulls", derivations.term(each.value)), nodes.number(0))
                )
            elif each.value is not None:
                is_ranked = each.kind is not AggregateKind.SUM and not is_expected
                value = added(self._rank(each.value, self._order(each)) if is_ranked else derivations.term(each.value))
            if each.distinct_by is not None:
                distinct = added(self._rank(each.distinct_by, nodes.order([(derivations.term(each.distinct_by), "")])))
            if is_expected:
                return [each.kind.value, value, distinct, None, None]
            if each.kind is AggregateKind.SUM and each.order and each.value is not None:
                order = added(self._rank(each.value, self._order(each)))
            if each.type_rank is not None:
                type_rank = added(derivations.term(each.type_rank))
            return [each.kind.value, value, distinct, each.limit, each.bits, each.addend_type, order, type_rank]

        found = list(map(described, self.aggregates))
        return [node for _, node in inputs.values()], found

    def _outcomes(self, wanted: Wanted, is_staged: bool) -> Node:
        is_expected = wanted is Wanted.EXPECTED_VALUES
        if is_expected and self._is_linear and (self._has_weights or not is_staged):
            return self._linear_expectations(is_staged)
        inputs, described = self._inputs(is_expected)
        rows = order_by.listed(self.plan, self.plan.branches, is_measured=True)
        if inputs:
            rows = nodes.select(
                [nodes.star(), nodes.named(nodes.array(inputs, "text"), "_inputs")], [nodes.subquery(rows, "r")]
            )
        lists = {
            "derivations": derivations.collected(),
            "labels": nodes.cast(nodes.null(), "bytea"),
            "inputs": nodes.call("array_agg", nodes.column(None, "_inputs"))
            if inputs
            else nodes.cast(nodes.null(), "text[]"),
        }
        if self.label is not None:
            lists["labels"] = derivations.concatenated(nodes.call("int8send", derivations.term(self.label)))
        request = _Request(wanted, self.is_total, tuple(map(tuple, described)), tuple(self.averages or ()))
        packed, *others = (nodes.column("g", name) for name in lists)
        # Only a count, which has no inputs, can do without unpacking its rows.
        arguments = derivations.within_limit(packed) if inputs else packed, *others
        columns = [aggregate("o", n) for n in range(len(self.aggregates))]
        columns += [average("o", n) for n in range(len(self.averages or ()))]
        texts = [nodes.element(nodes.column("o", "aggregates"), n + 1) for n in range(len(columns))]
        values = [nodes.cast(text, "numeric") for text in texts]
        for n, each in enumerate(() if is_expected else self.aggregates):
            if each.bits and each.addend_type:
                # A numeric has no -0.
                values[n] = nodes.cast(texts[n], "float8")
            elif each.kind in (AggregateKind.MIN, AggregateKind.MAX) and each.value is not None:
                ordered = nodes.verbatim(derivations.term(each.value), self._order(each))
                lists[f"sorted{n}"], rank = nodes.call("array_agg", ordered), nodes.cast(values[n], "int4")
                values[n] = nodes.verbatim("(", nodes.column("g", f"sorted{n}"), ")[", rank, "]")
        existence = self._existence_columns(is_staged) if is_expected else {}
        lists |= {**existence, _ROW_COUNT: nodes.count_rows()}
        outputs = [
            *self._kept(),
            *(nodes.named(value, column.name) for value, column in zip(values, columns, strict=True)),
        ]
        outputs.append(nodes.column("o", "condition"))
        outputs += [nodes.column("g", name) for name in existence] or [nodes.column("o", "prob")]
        groups = nodes.fence(self._groups(rows, [nodes.named(node, name) for name, node in lists.items()]))
        return _Outcomes(tuple(outputs), groups, self.key_count, arguments, request)

    @property
    def _is_linear(self) -> bool:
        is_simple = all(
            each.kind in (AggregateKind.COUNT, AggregateKind.SUM) and each.distinct_by is None
            for each in self.aggregates
        )
        return is_simple and not self.averages and self.label is None

    @property
    def _has_weights(self) -> bool:
        return all(map(derivations.has_weight, self.plan.branches))

    def _existence_columns(self, is_staged: bool) -> dict[str, Node]:
        """The probability that the group has a row."""
        known, lone, packed = self._known_existence(), derivations.lone_weight(), derivations.collected()
        if is_staged:
            return {"prob": known or lone, "unsolved": nodes.cast(nodes.null(), "bytea") if known else packed}
        return {"prob": known or nodes.call("coalesce", lone, derivations.solved(packed))}

    def _known_existence(self) -> Node | None:
        if self.is_total:
            return nodes.cast(nodes.number(1), "float8")
        (first, *others), weight = self.plan.branches, nodes.column(None, derivations.WEIGHT)
        is_one_table = not others and first.is_plain and len(first.sources) == len(first.facts) == 1
        if is_one_table and not first.facts[0].dependences:
            return nodes.call("happi._tidy", arithmetic.any_holds(weight))
        return None

    def _linear_expectations(self, is_staged: bool) -> Node:
        """Each row adds its value times its probability."""
        derivation, weight = nodes.column(None, derivations.DERIVATION), nodes.column(None, derivations.WEIGHT)
        is_weighed = self._has_weights
        prob = weight if is_weighed else nodes.call("coalesce", weight, derivations.solved(derivation))
        rows = nodes.select(
            [nodes.star(), nodes.named(prob, "_prob")],
            [nodes.subquery(order_by.listed(self.plan, self.plan.branches), "r")],
        )

        def expectation(each: Aggregate) -> Node:
            term: Node = nodes.column(None, "_prob")
            if each.value is not None:
                value = derivations.term(each.value)
                factor = nodes.call("num_nonnulls", value) if each.kind is AggregateKind.COUNT else value
                term = nodes.binary(Operator.MUL, term, nodes.cast(factor, "float8"))
            return nodes.cast(nodes.call("coalesce", nodes.call("sum", term), nodes.number(0)), "numeric")

        outputs = [nodes.named(expectation(each), f"a{n}") for n, each in enumerate(self.aggregates, 1)]
        outputs += [nodes.named(node, name) for name, node in self._existence_columns(is_staged).items()]
        return nodes.fence(self._groups(rows if is_weighed else nodes.fence(rows), outputs))


def _is_identical_if_equal(value: Node) -> bool:
    if isinstance(value, tree.DefaultCollation) or references.is_null_constant(value):
        return True
    return isinstance(value, ColumnRef) and bool(nodes.description(value).family)


def in_any_row(place: int) -> Node:
    return nodes.element(nodes.call("array_agg", derivations.term(place)), 1)


def aggregate(alias: str, place: int) -> ColumnRef:
    """A numeric, a float8 for a sum of floats, or for the min or max of a distribution one of the values."""
    return ColumnRef(alias, f"a{place + 1}", is_aggregate=True)


def average(alias: str, place: int) -> ColumnRef:
    return nodes.column(alias, f"q{place + 1}")


def with_sampled_outcomes(node: Node) -> Node:
    """For the method `sample`: each grouping lists only the outcomes that the sampled worlds have."""
    if isinstance(node, _Outcomes) and node.request.wanted is Wanted.CONDITIONS:
        node = replace(node, request=replace(node.request, wanted=Wanted.SAMPLED_CONDITIONS))
    return node.map_children(with_sampled_outcomes)


def alone_in(plan: Plan) -> Grouping | None:
    """The grouping with aggregates of which the plan only picks rows and computes outputs, if there is one."""
    branch, *others = plan.branches
    if others or branch.facts or branch.conditions or len(branch.lineage) > 1 or not branch.sources:
        return None
    found = grouping_of(branch.sources[0])
    is_alone = all(isinstance(source, tree.Subquery) and source.has_one_row for source in branch.sources[1:])
    return found if found and found.aggregates and is_alone else None


def key_places(plan: Plan, grouping: Grouping) -> list[int] | None:
    """Which of the plan's outputs each key is, if it shows them all."""
    columns = map(references.plain_column, plan.branches[0].outputs[: len(plan.outputs)])
    shown = {references.key_of(column): place for place, column in enumerate(columns) if column}
    places = [shown.get((grouping.alias, derivations.term(key).name)) for key in range(grouping.key_count)]
    return None if None in places else [place for place in places if place is not None]


def in_place_of(plan: Plan, source: Branch) -> Branch:
    """The plan's one branch, with another form of its grouping."""
    (branch,) = plan.branches
    return replace(branch, sources=(*source.sources, *branch.sources[1:]), lineage=source.lineage)
