"""The statements behind happi_sql, happi_sql_compile, happi_sql_trace and happi_create_sql_view."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from happi_pg import naming
from happi_pg.errors import InvalidValue, NeedsExtension, TooComplex
from happi_pg.planning import semi_joins, statements, view_plans
from happi_pg.planning.branches import Branch
from happi_pg.planning.compiled import Compiled, Finish, Options, ViewPlan
from happi_pg.planning.plans import Output, Plan, SortKey
from happi_pg.planning.subplans import subplanner
from happi_pg.planning.syntax import nodes, overloads, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator
from happi_pg.relational import fact_ids, outermost_query, output_forms, query_shape, table_references, verbatim
from happi_pg.relational.catalog import Catalog, Table, owners_privileges_need_extension
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.structure import Query
from happi_pg.relational.parsing.tokens import OPERATOR, Token, Tokens, depth, split, tokenize, walk
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Scope
from happi_pg.relational.translation import Translator
from happi_pg.result_shape import ResultShape

T = TypeVar("T")
# Gives the predicates on an answer's columns that keep it.
_Matches = Callable[[Sequence[Output], Sequence[Node]], Sequence[Node]]

MAX_QUERY_LENGTH = 100_000
MAX_NESTING = 32
# jsonb_build_object takes 100 arguments.
_PAIRS_PER_CALL = 50
_CANONICAL: dict[str, Callable[[Node], Node]] = {
    "numeric": lambda node: nodes.call("trim_scale", node),
    # Adding zero makes -0 into 0.
    "double precision": lambda node: nodes.binary(Operator.ADD, node, nodes.cast(nodes.number(0), "float8")),
    "real": lambda node: nodes.binary(Operator.ADD, node, nodes.cast(nodes.number(0), "float4")),
}


def statement_of(sql: str, *, has_standard_strings: bool, has_limits: bool) -> Tokens:
    """Before PostgreSQL sees the text, which could otherwise be several statements."""
    if has_limits and len(sql) > MAX_QUERY_LENGTH:
        raise TooComplex(f"the query has {len(sql)} characters, and the limit is {MAX_QUERY_LENGTH}")
    tokens = tokenize(sql, has_standard_strings=has_standard_strings)
    if has_limits and depth(tokens) > MAX_NESTING:
        raise TooComplex(f"the query nests brackets more than {MAX_NESTING} deep, which is the limit")
    found = [each for each in split(tokens, lambda token: token.key == ";") if each]
    if len(found) != 1:
        raise skeletons.not_a_select()
    return found[0]


class Compiler:
    """For a statement that PostgreSQL accepts."""

    def __init__(self, tokens: Tokens, catalog: Catalog, *, has_standard_strings: bool, may_expand: bool) -> None:
        self._may_expand = may_expand
        self.tokens, self.catalog, self._has_standard_strings = tokens, catalog, has_standard_strings
        self.query: Query = skeletons.parse(tokens)
        self._relations = list(table_references.relations(self.query, Scope()))
        # The alias of each use of a table whose rows were taken as facts.
        self.fact_aliases: set[str] = set()
        # Statements that the compiled one passes to a function as text.
        self.inner_statements: list[tuple[Mapping[str, str], str]] = []

    @property
    def tables(self) -> list[Table]:
        return [self.catalog.table(relation.name) for relation in self._relations]

    @property
    def text(self) -> str:
        return verbatim.as_text(self.tokens)

    @property
    def called(self) -> list[str]:
        """The names of functions, operators and types. A name after a dot can be a function of a row."""
        pairs = list(walk(self.tokens))
        names = {token.name for token, after in pairs if token.is_name and after.is_parenthesised}
        names |= {after.name for token, after in pairs if token.key in (".", "::", "as")}
        return sorted(names | {token.text for token, _ in pairs if token.kind == OPERATOR})

    def _expanded_if_small(self, translate: Callable[[int], T], *, is_live_view: bool = False) -> T:
        is_sharded = any(table.sharding for table in self.tables)
        budget = subplanner.CITUS_BUDGET if is_sharded else subplanner.USUAL_BUDGET
        if is_live_view:
            budget = subplanner.VIEW_BUDGET
        return subplanner.expanded_if_small(translate, budget if self._may_expand else subplanner.NO_EXPANSION)

    def _plan(self, row_ids: fact_ids.ForQueries, *, wants_expected: bool = False) -> tuple[Plan, Translator]:
        return self._expanded_if_small(lambda budget: self._plan_within(budget, row_ids, wants_expected=wants_expected))

    def _plan_within(
        self,
        budget: int,
        row_ids: fact_ids.ForQueries,
        *,
        wants_expected: bool = False,
        matches: _Matches | None = None,
    ) -> tuple[Plan, Translator]:
        """`matches` are a trace's. Subplans need them early, to spare the rows of all other answers."""
        translator = Translator(self.catalog, row_ids, budget, has_standard_strings=self._has_standard_strings)
        translator.wants_expected = wants_expected
        found = outermost_query.translate(self.query, translator)
        self.fact_aliases, self.inner_statements = translator.tables.fact_aliases, translator.tables.inner_statements
        are_records = [output_forms.is_anonymous_record(field) for field in found.projections[0].fields]
        found = found._replace(
            projections=[_with_records_as_json(projection, found.order) for projection in found.projections]
        )
        names = naming.distinct([field.name for field in found.projections[0].fields[: found.width]])
        outputs = [
            self._output(name, [projection.fields[n].with_resolved_type for projection in found.projections])
            for n, name in enumerate(names)
        ]
        outputs = [replace(output, is_anonymous_record=are_records[n]) for n, output in enumerate(outputs)]

        def values(fields: Sequence[Field]) -> Iterator[Node]:
            for position, field in enumerate(fields):
                is_text_form = position < found.width and outputs[position].is_text_form
                yield output_forms.text_form(field) if is_text_form else field.with_resolved_type.value

        @functools.cache
        def rows_of(sql: str) -> float:
            return self.catalog.expected_rows(sql)

        branches = [replace(a.branch, outputs=tuple(values(a.fields))) for a in found.projections]
        if matches and not (translator.subplanner.expands or found.limit_clause):
            branches = [
                statements.matching(branch, outputs, functools.partial(matches, outputs)) for branch in branches
            ]
        plan = Plan(
            translator.subplanner.lowered_query(branches, outputs),
            outputs,
            functools.partial(_answer, outputs),
            translator.writer.aliases,
            found.order,
            found.limit_clause,
            found.keeps_ties,
            translator.writer.shared,
            has_indexes=False,
            expected_rows=lambda branch: rows_of(plan.to_sql(branch.select([]))),
            columns_of=lambda query: self.catalog.columns(
                plan.to_sql(nodes.select([nodes.star()], [nodes.subquery(query, "q")]))
            ),
        )
        return plan, translator

    def _output(self, name: str, fields: Sequence[Field]) -> Output:
        column = fields[0].column
        output = Output(name, column.type, any(field.may_be_null for field in fields))
        if all(field.column.family for field in fields):
            return replace(output, collation=column.collation)
        output = replace(output, has_identical_equals=False)
        if output_forms.lacks_equality(column, self.catalog):
            return replace(output, is_text_form=True)
        return replace(output, canonical=_CANONICAL.get(column.type))

    def _plan_to_run(self, options: Options, *, wants_expected: bool = False) -> Plan:
        plan, translator = self._plan(fact_ids.ForQueries(), wants_expected=wants_expected)
        if options.is_staged:
            _check_can_be_staged(translator)
        if translator.tables.uses_owners_privileges:
            plan, _ = self._plan(fact_ids.ForSeveralRoles(), wants_expected=wants_expected)
        return plan

    def shape(self) -> ResultShape:
        plan, _ = self._plan(fact_ids.ForQueries())
        columns = [output.name for output in plan.outputs]
        return query_shape.describe(self.query, columns, self.catalog, is_ordered=bool(plan.order))

    def column_types(self, *, wants_expected: bool) -> dict[str, str]:
        plan, _ = self._plan(fact_ids.ForQueries(), wants_expected=wants_expected)
        return {output.name: output.type for output in plan.outputs}

    def answers(self, options: Options) -> Compiled:
        plan = self._plan_to_run(options)
        return statements.answers(plan, options)

    def expected(self, options: Options) -> Compiled:
        plan = self._plan_to_run(options, wants_expected=True)
        return statements.expected(plan, options)

    def typed_answers(self, options: Options, threshold: float, guard: Callable[[Table, set[str]], str | None]) -> str:
        """`guard` gives a predicate that a table, and the columns of it that are read, are still as they are now."""
        plan = self._plan_to_run(options)
        read = {name for branch in plan.branches for _, name in branch.columns}
        read |= {name for _, query in plan.shared for _, name in references.columns_in(query)}
        predicates = filter(None, (guard(table, read) for table in self.catalog.seen()))
        return statements.typed_answers(plan, options, threshold, *map(nodes.verbatim, predicates))

    def traces(
        self, options: Options, matching: Mapping[str, str], sources: Callable[[Sequence[Table]], str]
    ) -> Compiled:
        """`matching` gives the JSON of some columns' values."""
        row_ids = fact_ids.ForTraces()

        def matches(outputs: Sequence[Output], values: Sequence[Node]) -> list[Node]:
            shown = {output.name: (output, value) for output, value in zip(outputs, values, strict=True)}
            for name in matching.keys() - shown.keys():
                raise InvalidValue(f'the query has no column "{name}" to match', hint=f"It has: {', '.join(shown)}.")
            return [_has_json(*shown[name], text) for name, text in matching.items()]

        plan, translator = self._expanded_if_small(lambda budget: self._plan_within(budget, row_ids, matches=matches))
        if options.is_staged:
            _check_can_be_staged(translator)
        described = nodes.cast(nodes.text(sources(row_ids.tables)), "jsonb")
        return statements.traces(
            plan, options, Finish.TRACE_OF_TABLES, described, functools.partial(matches, plan.outputs)
        )

    def rows_for_owner(self) -> tuple[str, list[bool]]:
        """For all of one view: the statement behind happi._lent_rows, and which columns are probabilities."""

        def translate(budget: int) -> tuple[Translator, list[Projection]]:
            row_ids = fact_ids.ForSeveralRoles()
            translator = Translator(self.catalog, row_ids, budget, has_standard_strings=self._has_standard_strings)
            return translator, translator.subquery(self.query, Scope())

        translator, projections = self._expanded_if_small(translate)
        self.fact_aliases, self.inner_statements = translator.tables.fact_aliases, translator.tables.inner_statements

        def as_text(fields: Sequence[Field]) -> Node:
            return nodes.array(
                [nodes.plain_text(nodes.call("happi._steady_text", f.with_resolved_type.value)) for f in fields], "text"
            )

        branches = [translator.subplanner.lowered(replace(a.branch, outputs=(as_text(a.fields),))) for a in projections]
        writer = translator.writer
        plan = Plan(
            branches, [Output("row")], nodes.concatenate, writer.aliases, shared=writer.shared, has_indexes=False
        )
        return statements.derivation_rows(plan), [field.is_prob for field in projections[0].fields]

    def for_storing(self) -> tuple[str, list[Output]]:
        """The text with each outermost star spelled out, and its columns."""
        plan, translator = self._plan(fact_ids.ForQueries())
        view_plans.check_unordered(plan)

        def rewrite(items: Tokens, place: int, _caller: Token) -> tuple[verbatim.Parts, int] | None:
            spelled, length = translator.spelled_stars.get(items[place], (None, 0))
            return None if spelled is None else ([spelled, " "], length)

        return nodes.to_sql(nodes.verbatim(*verbatim.written(self.tokens, rewrite))), list(plan.outputs)

    def view_plan(self, tables: Sequence[Table], *, is_staged: bool) -> ViewPlan:
        row_ids = fact_ids.ForViews(tables)

        def plan_within(budget: int) -> tuple[ViewPlan, Translator]:
            """The delta queries are part of the attempt, since they too can pass the limits."""
            is_rebuilt = budget == subplanner.NO_EXPANSION
            plan, translator = self._plan_within(budget, fact_ids.ForRebuiltViews(tables) if is_rebuilt else row_ids)
            if is_staged:
                _check_can_be_staged(translator)
            return view_plans.view_plan(semi_joins.unnest_lone_conditions(plan), is_staged=is_staged), translator

        plan, translator = self._expanded_if_small(plan_within, is_live_view=True)
        present, names = [], []
        for slot, table in enumerate(tables):
            fact, source = row_ids.lasting_fact(table, "t"), nodes.table(table.namespace, table.name, "t")
            # Certain rows that agree are one fact.
            present.append(view_plans.present_facts(Branch((source,), (fact,)), has_repeats=not table.prob))
            if table.prob:
                names.append(nodes.select([fact.id, fact_ids.name_of(slot, table, "t")], [source]))
        return replace(
            plan,
            rebuilt_by=[slot for slot, table in enumerate(tables) if table.oid in translator.writer.read_verbatim],
            is_pruned=translator.subplanner.has_pruned,
            present=nodes.to_sql(nodes.union_all(present)) if present else None,
            names=nodes.to_sql(nodes.union_all(names)) if names else None,
        )


def _check_can_be_staged(translator: Translator) -> None:
    if translator.tables.uses_owners_privileges:
        raise owners_privileges_need_extension()
    if translator.tables.has_python_in_inner_statements:
        raise NeedsExtension(
            "reading a live view of an aggregate or a recursion under other settings than its own",
            hint="Use the settings under which the view was created.",
        )


def _answer(outputs: Sequence[Output], values: Sequence[Node]) -> Node:
    pairs = [(nodes.text(output.name), value) for output, value in zip(outputs, values, strict=True)]
    chunks = [pairs[start : start + _PAIRS_PER_CALL] for start in range(0, len(pairs) or 1, _PAIRS_PER_CALL)]
    return nodes.concatenate(
        [nodes.call("jsonb_build_object", *(n for pair in chunk for n in pair)) for chunk in chunks]
    )


def _with_records_as_json(projection: Projection, order: Sequence[SortKey]) -> Projection:
    sorted_by = {key.position for key in order}
    fields = [
        field if position in sorted_by else output_forms.record_as_json(field)
        for position, field in enumerate(projection.fields)
    ]
    return Projection(projection.branch, fields)


def _has_json(output: Output, value: Node, text: str) -> Node:
    wanted = nodes.cast(nodes.text(text), "jsonb")
    null = nodes.cast(nodes.text("null"), "jsonb")
    same_json = nodes.equal(nodes.call("coalesce", nodes.call("to_jsonb", value), null), wanted)
    if output.canonical or output.type.startswith("record"):
        return same_json
    # Equal values may differ in their JSON, and all of them are the one answer.
    unsized = re.sub(r"^character( varying)?\([0-9]+\)", lambda sized: "varchar" if sized[1] else "bpchar", output.type)
    record = nodes.call("jsonb_to_record", nodes.call("jsonb_build_object", nodes.text("x"), wanted))
    parsed = nodes.verbatim("(SELECT x FROM ", record, f" r (x {overloads.built_in_type(unsized)}))")
    return nodes.any_of(
        [same_json, nodes.equal(nodes.array([nodes.cast(value, unsized)], ""), nodes.array([parsed], ""))]
    )
