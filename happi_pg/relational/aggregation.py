"""Splits a SELECT with aggregates into a grouping of its rows, and a plain query over the outcomes of each group.

    SELECT a, avg(b) FROM r GROUP BY a HAVING count(*) > 1

becomes, with `g` a row for each combination of values that a group's aggregates have in some world:

    SELECT g.a, g.sum_b / g.count_b FROM (outcomes of sum(b), count(b), count(*) in r, by a) g WHERE g.count > 1

The lineage of a row of `g` is that its group has that outcome. See planning/group_by.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg.errors import Unsupported
from happi_pg.planning import derivations, group_by
from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.group_by import Aggregate, AggregateKind, Grouping
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes, overloads, tree
from happi_pg.planning.syntax.tree import Operator
from happi_pg.relational import resolution, table_references, verbatim
from happi_pg.relational.catalog import refusal
from happi_pg.relational.joins import FromClause
from happi_pg.relational.parsing import aggregate_calls, operands
from happi_pg.relational.parsing.aggregate_calls import AggregateCall
from happi_pg.relational.parsing.structure import Select
from happi_pg.relational.parsing.tokens import GROUP, NUMBER, Token, Tokens, split, tokenize, unwrapped, walk
from happi_pg.relational.predicates import Predicates
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Names, Range, Scope, null_of, typed
from happi_pg.relational.select_lists import SelectList

_EXACT_NUMBERS = ("smallint", "integer", "bigint", "numeric")
# With the bits of their significands.
_FLOATS = {"real": 24, "double precision": 53}


def has_aggregates(items: Tokens, scope: Scope, writer: verbatim.Writer) -> bool:
    return any(resolution.is_aggregate(call, scope, writer) for call in aggregate_calls.calls_in(items))


def distinct(projections: Sequence[Projection], predicates: Predicates, scope: Scope) -> list[Projection]:
    """One row for each distinct row of the projections."""
    alias, fields = predicates.writer.aliases("_g"), projections[0].fields
    inputs = [
        replace(projection.branch, outputs=tuple(field.with_resolved_type.value for field in projection.fields))
        for projection in projections
    ]
    plan = Plan.of_rows(
        list(map(predicates.writer.subplanner.lowered, inputs)), predicates.writer.aliases, has_indexes=False
    )
    branch = Grouping(alias, plan, len(fields), is_lateral=bool(scope.levels)).branch()
    return [
        Projection(
            branch, [replace(_moved(field.column, alias, n), is_prob=field.is_prob) for n, field in enumerate(fields)]
        )
    ]


def _moved(column: Column, alias: str, place: int) -> Field:
    column = replace(column, may_be_null=True)
    return Field(column, nodes.described(alias, replace(column, name=derivations.term(place).name)))


def _quoted(*names: str) -> Tokens:
    return tokenize(".".join(nodes.to_sql(tree.Name(name, is_quoted=True)) for name in names if name))


def _bracketed(items: Tokens) -> Tokens:
    return items if len(items) == 1 and items[0].is_parenthesised else [Token(GROUP, "(", items=list(items))]


def _filtered(value: Tokens, predicate: Tokens | None) -> Tokens:
    """NULL, which aggregates skip, in the rows that FILTER rejects."""
    if predicate is None:
        return value
    return [*tokenize("CASE WHEN "), *_bracketed(predicate), *tokenize(" THEN "), *value, *tokenize(" END")]


def _applied(function: str, value: Tokens) -> Tokens:
    return [*tokenize(f" {function}"), Token(GROUP, "(", is_spaced=False, items=list(value))]


def _cast(value: Tokens, type_name: str) -> Tokens:
    return _applied("CAST", [*value, *tokenize(f" AS {overloads.built_in_type(type_name)}")])


def _text(items: Tokens) -> list[object]:
    """What two spellings of one expression share."""
    return [_text(t.items) if t.kind == GROUP else (t.kind, t.name or t.text) for t in items]


class Aggregator:
    """`rows` are those of FROM and WHERE. With `is_expected`, each aggregate stands for its expected value."""

    def __init__(
        self, select: Select, rows: Sequence[FromClause], scope: Scope, predicates: Predicates, *, is_expected: bool
    ) -> None:
        self.select, self.rows, self.outer, self.is_expected = select, rows, scope, is_expected
        self.predicates, self.writer = predicates, predicates.writer
        self.scope, self.alias = scope.inside(rows[0].names), predicates.writer.aliases("_g")
        self._targets = [SelectList(predicates, self.scope, is_outermost=False).labelled(t) for t in select.targets]
        # What each row gives the grouping: the keys first.
        self._inputs = self._keys()
        self._key_count = len(self._inputs)
        self._aggregates: list[Aggregate] = []
        self._averages: list[tuple[int, int]] = []
        # Columns that are no keys, by their names in the grouping. Only those that are used are carried along.
        self._carried: dict[str, tuple[Tokens, Column]] = {}

    def _keys(self) -> list[Tokens]:
        listed = self.select.clauses.get("group", ())
        listed = listed[1:] if listed and listed[0].key in ("all", "distinct") else listed
        return [self._meant_by(key) for item in (split(listed) if listed else ()) for key in split(unwrapped(item))]

    def _meant_by(self, key: Tokens) -> Tokens:
        first, *rest = key = unwrapped(key)
        if not rest and first.kind == NUMBER:
            before = self._targets[: int(first.text)]
            if any(items[-1].key == "*" for items, _ in before):
                raise refusal("GROUP BY a position after a *", "Name the column.")
            return before[-1][0]
        if not rest and first.is_name and not any(field.name == first.name for field in self.rows[0].names.fields):
            for items, label in self._targets:
                if (label or self._column(items).name) == first.name:
                    return items
        return key

    def _column(self, items: Tokens) -> Column:
        return self.writer.described(items, self.scope)[0]

    def projections(
        self, keys: Sequence[Tokens], *, is_outermost: bool, limit: str | None = None
    ) -> tuple[list[Projection], SelectList]:
        """`keys` are more expressions to work out. `limit` is the number that its one column is compared with."""
        having = self.select.clauses.get("having", ())
        if self.is_expected and has_aggregates(having, self.scope, self.writer):
            raise Unsupported(
                "HAVING with an aggregate is not supported for expected values",
                hint="Filter the rows of the call instead, or ask happi_sql how likely each group is to pass.",
            )
        inner = self.outer.inside(self._names())
        targets = [
            [*self._rewritten(items, limit), *(tokenize(" AS ") + list(_quoted(label)) if label else ())]
            for items, label in self._targets
        ]
        select_list = SelectList(self.predicates, inner, is_outermost=is_outermost)
        chosen = select_list.projections(targets, [self._rewritten(key) for key in keys])
        passing = self.predicates.holds(self._rewritten(having), inner)
        outputs = [*targets, *map(self._rewritten, keys)]
        rest = [
            replace(passing.then(projection.branch), outputs=tuple(field.value for field in projection.fields))
            for projection in chosen
        ]
        used = {name for branch in rest for own, name in branch.columns if own == self.alias}
        self._check_keys_are_matched(outputs, used)
        grouped = self._grouping(used)
        return [
            Projection(grouped.then(passing).then(projection.branch), projection.fields) for projection in chosen
        ], select_list

    def _check_keys_are_matched(self, outputs: Sequence[Tokens], used: set[str]) -> None:
        """A key that is not recognised is worked out again from any row, which needs it to have one sure value."""
        for key in self._inputs[: self._key_count]:
            returns_set = bool(self.writer.calls(key, "set"))
            is_repeated = returns_set and any(self.writer.calls(output, "set") for output in outputs)
            is_unsure = returns_set or table_references.is_uncertain(key, self.scope, self.writer.catalog)
            if is_repeated or (is_unsure and used & self._carried.keys()):
                raise refusal(
                    "an expression around a GROUP BY key that has a subquery or returns a set",
                    "Work the key out in a subquery in FROM, and group by its name.",
                )

    def _names(self) -> Names:
        """The columns of a group. PostgreSQL has checked that those which are used have one value in it."""
        own = self.rows[0].names
        keys = {id(field): n for n, key in enumerate(self._inputs) if (field := self._field_of(key))}
        made: dict[int, tuple[Field, Field]] = {}

        def grouped(field: Field, *qualifier: str) -> Field:
            if id(field) not in made:
                if id(field) in keys:
                    moved = _moved(field.column, self.alias, keys[id(field)])
                else:
                    column = replace(field.column, name=f"c{len(self._carried)}", may_be_null=True)
                    self._carried[column.name] = _quoted(*qualifier, field.name), field.column
                    moved = Field(field.column, nodes.described(self.alias, column))
                # The field is kept so that no other can get its id.
                made[id(field)] = replace(moved, is_prob=field.is_prob), field
            return made[id(field)][0]

        def of_range(each: Range) -> Range:
            mapped = replace(each, whole=None).mapped(lambda field: grouped(field, each.name))
            return replace(mapped, whole=each.whole and grouped(each.row))

        return Names(tuple(map(of_range, own.ranges)), tuple(map(grouped, own.fields)))

    def _field_of(self, items: Tokens) -> Field | None:
        return SelectList(self.predicates, self.scope, is_outermost=False).plain_column(unwrapped(items))

    def _rewritten(self, items: Tokens, limit: str | None = None) -> Tokens:
        """With the group's own value for each aggregate, and for a key that it is as a whole."""
        for place, key in enumerate(self._inputs[: self._key_count] if items and not self._field_of(items) else ()):
            if _text(unwrapped(key)) == _text(unwrapped(items)):
                return [verbatim.token_of(_moved(self._column(key), self.alias, place))]
        found, place = [], 0
        while place < len(items):
            token, call, end = items[place], aggregate_calls.call_at(items, place), place + 1
            if call and resolution.is_aggregate(call, self.scope, self.writer):
                end = place + len(call.tokens)
                compared = limit if len(call.tokens) == len(items) else operands.compared_number(items, place, end)
                token = verbatim.token_of(self._aggregate(call, compared))
            elif token.kind == GROUP and not token.is_subquery:
                token = replace(token, items=list(self._rewritten(token.items)))
            found.append(token)
            place = end
        return found

    def _input(self, items: Tokens) -> int:
        texts = list(map(verbatim.as_text, self._inputs))
        if (text := verbatim.as_text(items)) not in texts[self._key_count :]:
            self._inputs.append(items)
            return len(texts)
        return texts.index(text, self._key_count)

    def _added(self, aggregate: Aggregate) -> int:
        if (whole := aggregate._replace(limit=None)) in self._aggregates:
            aggregate = whole
        if aggregate not in self._aggregates:
            self._aggregates.append(aggregate)
        return self._aggregates.index(aggregate)

    def _aggregate(self, call: AggregateCall, limit: str | None) -> Field:
        self._check_is_own(call.tokens)
        resolution.check_is_standard(call, self.scope, self.writer)
        argument = _bracketed(call.argument or tokenize("1"))
        given, result = self._column(argument), self._column(call.tokens)
        self._check_type(call.name, given.unsized_type)
        value = _filtered(argument, call.filter)
        place = self._input(value) if call.argument or call.filter else None
        distinct_by = place if call.is_distinct and call.name not in ("min", "max") else None
        aggregate = Aggregate(AggregateKind.SUM if call.name == "avg" else AggregateKind(call.name), place, distinct_by)
        if self.is_expected:
            if given.type in _FLOATS and call.name != "count":
                digits = _applied("happi._digits", _cast(value, result.type))
                aggregate = aggregate._replace(value=self._input(digits))
            return self._expected(call, aggregate, Column(result.name, "numeric"))
        if call.name in ("min", "max"):
            return self._value(self._extreme(call, value, given, result), result)
        if call.name != "count":
            aggregate = self._sum(call, aggregate, value, given, result)
        if call.name != "avg":
            return self._value(aggregate._replace(limit=self._if_compared_as_usual(limit, result)), result)
        total = self._value(aggregate, result).value
        count = self._value(Aggregate(AggregateKind.COUNT, aggregate.value, distinct_by), result).value
        if result.type in _FLOATS:
            # PostgreSQL's average starts from 0, which makes -0 into 0.
            total = nodes.binary(Operator.ADD, total, nodes.cast(nodes.number(0), "float8"))
        return Field(result, nodes.verbatim("(", nodes.binary(Operator.DIV, total, count), ")"))

    def _if_compared_as_usual(self, limit: str | None, result: Column) -> str | None:
        """A user's own operator could tell apart the totals on one side of the limit."""
        if limit is None:
            return None
        pair = null_of(result), nodes.verbatim(limit)
        comparisons = (
            (operator, left, right) for operator in operands.COMPARISONS for left, right in (pair, pair[::-1])
        )
        return limit if all(resolution.is_built_in(*each, self.writer.catalog) for each in comparisons) else None

    def _value(self, aggregate: Aggregate, result: Column) -> Field:
        return Field(result, typed(group_by.aggregate(self.alias, self._added(aggregate)), result))

    def _expected(self, call: AggregateCall, aggregate: Aggregate, result: Column) -> Field:
        if call.name != "avg":
            return self._value(aggregate, result)
        self._averages.append((self._added(aggregate), self._added(aggregate._replace(kind=AggregateKind.COUNT))))
        return Field(result, group_by.average(self.alias, len(self._averages) - 1))

    def _extreme(self, call: AggregateCall, value: Tokens, given: Column, result: Column) -> Aggregate:
        """Values are ranked in the type that PostgreSQL turns them into, which may have another order."""
        if given.unsized_type != result.unsized_type:
            value = _cast(value, result.type)
        place = self._input(value)
        if given.family:
            return Aggregate(AggregateKind(call.name), place)
        # Of equal values that look different, as 1.0 and 1.00 do, the result must be one that the world has.
        spelling = self._input([*_applied("pg_catalog.concat", value), *tokenize(' COLLATE pg_catalog."C"')])
        return Aggregate(AggregateKind(call.name), place, order=((place, ""), (spelling, "")))

    def _sum(
        self, call: AggregateCall, aggregate: Aggregate, value: Tokens, given: Column, result: Column
    ) -> Aggregate:
        """The sum of sum() or avg(), with what Python needs to round as PostgreSQL does."""
        if given.type not in _FLOATS:
            return aggregate._replace(addend_type="numeric" if given.unsized_type == "numeric" else None)
        keys = map(operands.without_direction, call.order)
        return aggregate._replace(
            value=self._input(_applied("happi._digits", _cast(value, "double precision"))),
            order=tuple((self._input(_filtered(_bracketed(key), call.filter)), verbatim.as_text(d)) for key, d in keys),
            bits=_FLOATS[result.type],
            addend_type=given.type,
        )

    def _check_is_own(self, call: Tokens) -> None:
        """One that names only columns of an outer query is that query's."""
        names = {token.name for token, after in walk(call) if token.is_name and not after.is_parenthesised}
        qualified = {after.name for token, after in walk(call) if token.key == "."}
        own = Scope((self.rows[0].names,))

        def is_used(scope: Scope) -> bool:
            qualifiers = {token.name for token, after in walk(call) if after.key == "."}
            return any(map(scope.range, qualifiers | names - qualified)) or any(map(scope.field, names - qualified))

        if not is_used(own) and is_used(self.outer):
            raise refusal("an aggregate of an outer query's columns", "Work it out in that query.")

    def _check_type(self, kind: str, type_name: str) -> None:
        needs_number = kind in ("sum", "avg") or (self.is_expected and kind != "count")
        if (needs_number and type_name not in (*_EXACT_NUMBERS, *_FLOATS)) or (kind != "count" and "[" in type_name):
            what = f"the expected {kind}" if self.is_expected else f"{kind}()"
            raise refusal(f"{what} of values of the type {type_name}", "Turn them into numbers first.")

    def _grouping(self, used: set[str]) -> Branch:
        carried = {}
        for name, (items, column) in self._carried.items():
            if name in used:
                if "[" in column.type:
                    raise refusal(f'the array "{column.name}" beside GROUP BY', "Add it to GROUP BY.")
                carried[name] = group_by.in_any_row(len(self._inputs))
                self._inputs.append(items)
        inputs = []
        for branch, names in self.rows:
            for projection in SelectList(self.predicates, self.outer.inside(names), is_outermost=False).projections(
                (), self._inputs
            ):
                inputs.append(
                    replace(
                        branch.then(projection.branch),
                        outputs=tuple(f.with_resolved_type.value for f in projection.fields),
                    )
                )
        return Grouping(
            self.alias,
            Plan.of_rows(list(map(self.writer.subplanner.lowered, inputs)), self.writer.aliases, has_indexes=False),
            self._key_count,
            is_total="group" not in self.select.clauses,
            aggregates=self._aggregates,
            carried=carried,
            is_lateral=bool(self.outer.levels),
            averages=self._averages if self.is_expected else None,
        ).branch()
