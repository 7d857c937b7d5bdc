"""*Subquery unnesting*: predicates on uncertain subqueries become semi-joins and anti-joins, in three-valued logic.

    SELECT a FROM r WHERE b NOT IN (SELECT c FROM s)

becomes

    SELECT a FROM r WHERE NOT EXISTS (SELECT FROM s WHERE b = c OR b IS NULL OR c IS NULL)

Where a subquery's outcome is a value, as in `SELECT EXISTS (…) FROM r`, there is a branch for each outcome:

    SELECT true FROM r WHERE EXISTS (…)
    SELECT false FROM r WHERE NOT EXISTS (…)

A query that is too large for that gets a *mark join*, which gives each row its outcomes in a Boolean column.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

from happi_pg.errors import Unsupported
from happi_pg.planning.branches import Branch, Condition
from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, overloads, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator
from happi_pg.relational import resolution, short_circuits, table_references, verbatim
from happi_pg.relational.catalog import refusal
from happi_pg.relational.parsing import operands, skeletons
from happi_pg.relational.parsing.operands import Predicate
from happi_pg.relational.parsing.structure import Query
from happi_pg.relational.parsing.tokens import NUMBER, STRING, Token, Tokens, at, split, tokenize, unwrapped
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Scope


def semi_join(branches: Sequence[Branch]) -> Branch:
    """A branch without sources, which has a row where one of the branches has."""
    return _existence(branches, negated=False)


def anti_join(branches: Sequence[Branch]) -> Branch:
    """A branch without sources, which has a row where none of the branches has."""
    return _existence(branches, negated=True)


def _existence(branches: Sequence[Branch], *, negated: bool) -> Branch:
    """Branches without facts are the same in every world, so PostgreSQL's own EXISTS decides them."""
    if not any(nested.facts or nested.lineage for branch in branches for nested in branch.with_nested()):
        found = [nodes.exists(b.select([])) if b.sources else nodes.all_of(b.where) for b in branches]
        return Branch(where=tuple(map(_fails, found)) if negated else (nodes.any_of(found),))
    inner: list[Branch] = []
    for branch in branches:
        is_wrapper = not (branch.sources or branch.where) and [c.negated for c in branch.conditions] == [False]
        inner += branch.conditions[0].branches if is_wrapper else [branch]
    return Branch(conditions=(Condition(negated, tuple(inner)),))


def _fails(predicate: Node) -> Node:
    return nodes.negate(predicate) if isinstance(predicate, tree.Exists) else _is(predicate, "NOT TRUE")


def _is(predicate: Node, outcome: str) -> Node:
    return nodes.verbatim("((", predicate, ") ", *verbatim.written(tokenize(f"IS {outcome}")), ")")


def _as_row(values: Tokens) -> Tokens:
    """PostgreSQL compares a row constructor with a subquery as it does with another constructor."""
    keyword, bracket = tokenize(" ROW()")
    for value in values:
        bracket.items += [*tokenize(","), value] if bracket.items else [value]
    return [keyword, bracket]


def same_row(first: Sequence[Field], second: Sequence[Field]) -> Iterator[Node]:
    """As set operations compare rows. Arrays take NULLs as equal, and can be hashed."""
    for a, b in zip(first, second, strict=True):
        if a.column.type == "record" and overloads.is_overloaded("="):
            # It is then written with =, which takes NULLs as equal in records, but not in row constructors.
            yield nodes.binary(Operator.NOT_DISTINCT, nodes.cast(a.value, "record"), nodes.cast(b.value, "record"))
        elif a.column.type.endswith("]") or a.column.type == "record":
            yield nodes.binary(Operator.NOT_DISTINCT, a.value, b.value)
        elif a.column.family and not (a.may_be_null and b.may_be_null):
            yield nodes.equal(a.value, b.value)
        else:
            yield nodes.equal(nodes.array([a.value], ""), nodes.array([b.value], ""))


class _Matches(NamedTuple):
    """The rows of a subquery that bear on a predicate."""

    # The predicate's value if a decisive row holds. If none does, it is NULL if an unknown one holds.
    deciding: bool
    decisive: list[Branch]
    unknown: list[Branch]


class Predicates:
    def __init__(
        self,
        writer: verbatim.Writer,
        projections: Callable[[Query, Scope, bool], list[Projection]],
        value: Callable[[Query, Scope, str | None], list[Projection]],
        opens_all: bool,
    ) -> None:
        """`projections` translates a subquery, and is told whether only its existence matters.

        `value` translates a scalar subquery, and is told the number that it is compared with, if that is its only use.

        With `opens_all`, even certain subqueries are branches.
        """
        self.writer, self._projections, self._value, self._opens_all = writer, projections, value, opens_all

    def _first_uncertain(
        self, items: Tokens, scope: Scope
    ) -> tuple[Predicate, Tokens, Callable[[Tokens], Tokens]] | None:
        def is_uncertain(subquery: Token) -> bool:
            return table_references.is_uncertain([subquery], scope, self.writer.catalog)

        if not (found := operands.first_subquery(items, is_uncertain)):
            return None
        holder, place, rebuild = found
        if at(holder, place - 1).key == "array":
            raise refusal("a subquery that gives an array", "Join its tables, or use EXISTS, IN, ANY or ALL.")
        predicate = operands.predicate_at(holder, place) or Predicate(place, place + 1, holder[place], "value")
        if inner := self._first_uncertain(predicate.left, scope):
            # The operand goes first.
            before, after = holder[: predicate.start], holder[predicate.start + len(predicate.left) :]
            return inner[0], inner[1], lambda changed: rebuild([*before, *inner[2](changed), *after])
        return predicate, holder, rebuild

    def cases(self, items: Tokens, scope: Scope) -> list[tuple[Branch, Tokens]]:
        """For each outcome of its uncertain subqueries: a branch that requires it, and the rest of the expression."""
        if not (found := self._first_uncertain(items, scope)):
            return [(Branch(), items)]
        predicate, holder, rebuild = found
        cases = []
        if self.writer.subplanner.expands or predicate.quantifier == "value":
            outcomes = self._outcomes(predicate, holder, scope)
        else:
            outcomes = iter([self._marked(predicate, items, scope)])
        for given, outcome in outcomes:
            decided = rebuild([*holder[: predicate.start], *outcome, *holder[predicate.end :]])
            cases += [(given.then(more), rest) for more, rest in self.cases(decided, scope)]
            self.writer.subplanner.check_size([branch for branch, _ in cases])
        return cases

    def _outcomes(self, predicate: Predicate, holder: Tokens, scope: Scope) -> Iterator[tuple[Branch, Tokens]]:
        if predicate.quantifier == "value":
            limit = operands.compared_number(holder, predicate.start, predicate.end)
            for branch, fields in self._value(skeletons.query_of(predicate.subquery), scope, limit):
                values = [verbatim.token_of(field.with_resolved_type) for field in fields]
                is_row = len(values) > 1 or operands.is_compared_with_row(holder, predicate.start)
                yield branch, _as_row(values) if is_row else values
            return
        outcomes: list[tuple[str, bool | None]] = [("true", True), ("false", False)]
        if predicate.quantifier != "exists":
            outcomes.append(("NULL::boolean", None))
        for text, outcome in outcomes:
            yield self._of_predicate(predicate, scope, outcome), tokenize(f" ({text})")

    def _marked(self, predicate: Predicate, items: Tokens, scope: Scope) -> tuple[Branch, Tokens]:
        """One branch for all the outcomes of a predicate within `items`, and the value that says which it is."""
        subplanner = self.writer.subplanner
        is_needed = short_circuits.is_undecided(items, lambda part: bool(self._first_uncertain(part, scope)))
        guards = [self.writer.expression(is_needed, scope)] if is_needed else []
        deciding, decisive, unknown = self._matches(predicate, scope)
        branch, is_decided = subplanner.exists(decisive, guards)
        choices = [(is_decided, nodes.boolean(deciding))]
        if unknown:
            more, is_unknown = subplanner.exists(unknown, [*guards, nodes.negate(is_decided)])
            branch, choices = branch.then(more), [*choices, (is_unknown, nodes.null())]
        value = nodes.case(*choices, otherwise=nodes.boolean(not deciding)) if unknown or not deciding else is_decided
        return branch, [verbatim.token_of(Field(Column("outcome", "boolean", family="boolean"), value))]

    def holds(self, items: Tokens, scope: Scope, wanted: bool = True) -> Branch:
        """A branch to join, which keeps the rows where the predicate has the wanted value. NULL is neither."""
        items = unwrapped(items)
        if not items:
            return Branch()
        for word, is_all in (("or", not wanted), ("and", wanted)):
            if len(parts := operands.split_at(items, word)) > 1:
                if is_all:
                    return reduce(Branch.then, (self.holds(part, scope, wanted) for part in parts))
                if self._first_uncertain(items, scope):
                    return semi_join([self.holds(part, scope, wanted) for part in parts])
                if not self.writer.subplanner.expands:
                    # As an OR that the planner can see, and distribute over the outer joins that it filters.
                    return Branch(where=(nodes.any_of(self._filter(part, scope, wanted).where[0] for part in parts),))
                return self._filter(items, scope, wanted)
        if items[0].key == "not":
            return self.holds(items[1:], scope, not wanted)
        if found := self._first_uncertain(items, scope):
            predicate, holder, _ = found
            if (
                holder is items
                and (predicate.start, predicate.end) == (0, len(items))
                and predicate.quantifier != "value"
            ):
                return self._of_predicate(predicate, scope, wanted)
            cases = [given.then(self._filter(rest, scope, wanted)) for given, rest in self.cases(items, scope)]
            # Mark joins can be hashed only beside the rows that they refer to.
            has_marks = any(isinstance(source, tree.Subplan) for source in cases[0].sources)
            return cases[0] if has_marks and len(cases) == 1 else semi_join(cases)
        return self._opened(items, scope, wanted) or self._filter(items, scope, wanted)

    def _opened(self, items: Tokens, scope: Scope, wanted: bool) -> Branch | None:
        """Left as written, a certain subquery that is correlated could not become a join, nor be maintained."""
        with suppress(Unsupported):
            if items[-1].is_subquery and (predicate := operands.predicate_at(items, len(items) - 1)):
                query = skeletons.query_of(predicate.subquery)
                if predicate.start == 0 and (self._opens_all or self.writer.is_correlated(query, scope)):
                    return self._of_predicate(predicate, scope, wanted)
        return None

    def _scalar(self, items: Tokens, scope: Scope) -> Node:
        items = unwrapped(items)
        self.writer.check_is_scalar(items, scope)
        self.writer.check_is_not_volatile([token for token in items if not token.is_subquery])
        text = items[0].text if len(items) == 1 else ""
        if items[0].kind == NUMBER and text.isdigit():
            return nodes.number(int(text))
        if items[0].kind == STRING and text.count("'") == 2 and text[0] == "'" and "\\" not in text:
            return nodes.text(text[1:-1])
        return self.writer.expression(items, scope)

    def _is_built_in_equality(self, left: Tokens, right: Tokens, scope: Scope) -> bool:
        if not overloads.is_overloaded("="):
            return True
        first, second = (self.writer.expression(side, scope, placeholders=True) for side in (left, right))
        return resolution.is_built_in("=", first, second, self.writer.catalog)

    def _filter(self, items: Tokens, scope: Scope, wanted: bool) -> Branch:
        if (
            wanted
            and (sides := operands.sides_of_equality(items))
            and self._is_built_in_equality(sides[0], sides[1], scope)
        ):
            left, right = (self._scalar(side, scope) for side in sides)
            return Branch(where=(nodes.equal(left, right),))
        predicate = self._scalar(items, scope)
        return Branch(where=(predicate if wanted else nodes.negate(predicate),))

    def _matches(self, predicate: Predicate, scope: Scope) -> _Matches:
        projections = self._projections(skeletons.query_of(predicate.subquery), scope, predicate.quantifier == "exists")
        if predicate.quantifier == "exists":
            return _Matches(True, [projection.branch for projection in projections], [])
        # ANY is true if a comparison is, and ALL is false if one is. Failing that, a NULL makes either NULL.
        compared = [self._comparisons(predicate, scope, projection) for projection in projections]
        return _Matches(
            (predicate.quantifier == "any") != predicate.is_negated,
            [branch for branch, _ in compared],
            [branch for _, branches in compared for branch in branches],
        )

    def _of_predicate(self, predicate: Predicate, scope: Scope, outcome: bool | None) -> Branch:
        deciding, decisive, unknown = self._matches(predicate, scope)
        if outcome is None:
            return anti_join(decisive).then(semi_join(unknown))
        return semi_join(decisive) if outcome == deciding else anti_join(decisive + unknown)

    def _comparisons(self, predicate: Predicate, scope: Scope, projection: Projection) -> tuple[Branch, list[Branch]]:
        """The projection's rows whose comparison decides the predicate, and those whose comparison is NULL."""
        fields = [field.with_resolved_type for field in projection.fields]
        values = [field.value for field in fields]
        row = unwrapped(predicate.left)
        if len(values) == 1 and len(row) == 2 and row[0].key == "row":
            row = row[1].items
        left = self._scalar(row, scope)
        right = values[0] if len(values) == 1 else nodes.row(values)
        operator = verbatim.as_text(predicate.operator)
        comparison = nodes.verbatim("(", left, " ", *verbatim.written(predicate.operator), " ", right, ")")
        unknown = [projection.branch.also(_is(comparison, "NULL"))]
        if predicate.quantifier == "all":
            return projection.branch.also(nodes.negate(comparison)), unknown
        sides = [row] if len(values) == 1 else split(row[-1].items)
        is_equality = operator == "=" and len(sides) == len(values)
        pairs = zip(sides, map(verbatim.token_of, fields), strict=False)
        if not (is_equality and all(self._is_built_in_equality(side, [field], scope) for side, field in pairs)):
            return projection.branch.also(comparison), unknown
        # As equalities, which a join can hash.
        lefts = [self._scalar(side, scope) for side in sides]
        nullable = [node for node in (*lefts, *values) if references.may_be_null(node)]
        is_strict = all(field.column.family or field.column.type == "numeric" for field in fields)
        if is_strict and (len(values) == 1 or not nullable):
            unknown = [projection.branch.also(nodes.is_null(node)) for node in nullable]
        return projection.branch.also(*map(nodes.equal, lefts, values)), unknown
