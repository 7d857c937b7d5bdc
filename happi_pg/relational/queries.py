"""The statements behind happi_sql, happi_sql_compile, happi_sql_trace and happi_create_sql_view."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from sqlglot import exp

from happi_pg.errors import DuplicateColumn, InvalidValue, TooComplex
from happi_pg.planning import existence, statements, view_plans
from happi_pg.planning.columns import Column
from happi_pg.planning.compiled import Options, ViewPlan
from happi_pg.planning.plans import Output, Plan, SortKey
from happi_pg.planning.writing import nodes, overloads
from happi_pg.planning.writing.nodes import Node
from happi_pg.relational import identities, outermost, reading, verbatim
from happi_pg.relational.branching import Brancher
from happi_pg.relational.database import Database, Table
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.structure import Query
from happi_pg.relational.parsing.tokens import OPERATOR, Token, Tokens, depth, split, tokenize, walk
from happi_pg.relational.predicates import Arm
from happi_pg.relational.scopes import Field, Scope, typed

MAX_QUERY_LENGTH = 100_000
MAX_NESTING = 32
# jsonb_build_object takes 100 arguments.
_PAIRS_PER_CALL = 50
_CANONICAL: dict[str, Callable[[Node], Node]] = {
    "numeric": lambda node: nodes.call("trim_scale", node),
    # Adding zero makes -0 into 0.
    "double precision": lambda node: nodes.binary(exp.Add, node, nodes.cast(nodes.number(0), "float8")),
    "real": lambda node: nodes.binary(exp.Add, node, nodes.cast(nodes.number(0), "float4")),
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

    def __init__(self, tokens: Tokens, database: Database, *, has_standard_strings: bool) -> None:
        self.tokens, self.database, self._has_standard_strings = tokens, database, has_standard_strings
        self.query: Query = skeletons.parse(tokens)
        self._relations = list(reading.relations(self.query, Scope()))
        # The alias of each use of a table whose rows were taken as facts.
        self.fact_aliases: set[str] = set()

    @property
    def tables(self) -> list[Table]:
        return [self.database.table(relation.name) for relation in self._relations]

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

    def _plan(self, naming: identities.ForQueries, *, wants_expected: bool = False) -> tuple[Plan, Brancher]:
        brancher = Brancher(self.database, naming, has_standard_strings=self._has_standard_strings)
        brancher.wants_expected = wants_expected
        found = outermost.translate(self.query, brancher)
        self.fact_aliases = brancher.tables.fact_aliases
        found = found._replace(arms=[_with_records_as_json(arm, found.order) for arm in found.arms])
        outputs = [self._output([arm.fields[n].settled for arm in found.arms]) for n in range(found.width)]

        def values(fields: Sequence[Field]) -> Iterator[Node]:
            for position, field in enumerate(fields):
                value = field.settled.value
                if position < found.width and outputs[position].is_text_form:
                    value = nodes.cast(value, "jsonb") if field.column.type == "json" else value
                    value = typed(value, Column(field.name, "text"))
                yield value

        @functools.cache
        def rows_of(sql: str) -> float:
            return self.database.expected_rows(sql)

        plan = Plan(
            [replace(arm.branch, outputs=tuple(values(arm.fields))) for arm in found.arms],
            outputs,
            functools.partial(_answer, outputs),
            brancher.writer.aliases,
            found.order,
            found.cut,
            found.keeps_ties,
            brancher.writer.shared,
            has_indexes=False,
            expected_rows=lambda branch: rows_of(plan.to_sql(branch.select([]))),
        )
        return plan, brancher

    def _output(self, fields: Sequence[Field]) -> Output:
        column = fields[0].column
        output = Output(column.name, column.type, any(field.may_be_null for field in fields))
        if all(field.column.family for field in fields):
            return replace(output, collation=column.collation)
        if self.database.fault(f"SELECT CAST(NULL AS {column.type}) GROUP BY 1 ORDER BY 1"):
            return replace(output, is_text_form=True)
        return replace(output, canonical=_CANONICAL.get(column.type))

    def _plan_to_run(self, *, wants_expected: bool = False) -> Plan:
        plan, brancher = self._plan(identities.ForQueries(), wants_expected=wants_expected)
        if brancher.tables.reads_lent_view:
            plan, _ = self._plan(identities.ForSeveralRoles(), wants_expected=wants_expected)
        return plan

    def names(self) -> tuple[list[str], bool]:
        """The columns, and whether the query orders its answers."""
        plan, _ = self._plan(identities.ForQueries())
        return [output.name for output in plan.outputs], bool(plan.order)

    def answers(self, options: Options) -> str:
        plan = self._plan_to_run()
        _check_names(plan.outputs)
        return statements.answers(plan, options)

    def expected(self, options: Options) -> str:
        plan = self._plan_to_run(wants_expected=True)
        _check_names(plan.outputs)
        return statements.expected(plan, options)

    def typed_answers(self, options: Options, threshold: float, guard: Callable[[Sequence[Table]], str]) -> str:
        """`guard` gives a test on the tables that the plan reads."""
        plan = self._plan_to_run()
        return statements.typed_answers(plan, options, threshold, nodes.verbatim(guard(self.database.seen())))

    def traces(self, matching: Mapping[str, str], sources: Callable[[Sequence[Table]], str]) -> str:
        """`matching` gives the JSON of some columns' values."""
        naming = identities.ForTraces()
        plan, _ = self._plan(naming)
        _check_names(plan.outputs)
        names = [output.name for output in plan.outputs]
        for name in matching.keys() - names:
            raise InvalidValue(f'the query has no column "{name}" to match', hint=f"It has: {', '.join(names)}.")

        def matches(values: Sequence[Node]) -> list[Node]:
            shown = dict(zip(names, zip(plan.outputs, values, strict=True), strict=True))
            return [_has_json(*shown[name], text) for name, text in matching.items()]

        described = nodes.cast(nodes.text(sources(naming.tables)), "jsonb")
        return statements.traces(plan, lambda packed: nodes.call("happi._traced_rows", packed, described), matches)

    def lent_rows(self) -> tuple[str, list[bool]]:
        """For all of one view: the statement behind happi._lent_rows, and which columns are probabilities."""
        naming = identities.ForSeveralRoles()
        brancher = Brancher(self.database, naming, has_standard_strings=self._has_standard_strings)
        arms = brancher.subquery(self.query, Scope())
        self.fact_aliases = brancher.tables.fact_aliases

        def as_text(fields: Sequence[Field]) -> Node:
            return nodes.array(
                [nodes.plain_text(nodes.call("happi._steady_text", f.settled.value)) for f in fields], "text"
            )

        branches = [replace(arm.branch, outputs=(as_text(arm.fields),)) for arm in arms]
        writer = brancher.writer
        plan = Plan(
            branches, [Output("row")], nodes.concatenate, writer.aliases, shared=writer.shared, has_indexes=False
        )
        return statements.derivation_rows(plan), [field.is_prob for field in arms[0].fields]

    def for_storing(self) -> tuple[str, list[Output]]:
        """The text with each outermost star spelled out, and its columns."""
        plan, brancher = self._plan(identities.ForQueries())
        view_plans.check_unordered(plan)
        _check_names(plan.outputs)

        def rewrite(items: Tokens, place: int, _caller: Token) -> tuple[verbatim.Parts, int] | None:
            spelled, length = brancher.spelled_stars.get(items[place], (None, 0))
            return None if spelled is None else ([spelled, " "], length)

        return nodes.to_sql(nodes.verbatim(*verbatim.written(self.tokens, rewrite))), list(plan.outputs)

    def view_plan(self, tables: Sequence[Table]) -> ViewPlan:
        naming = identities.ForViews(tables)
        plan, brancher = self._plan(naming)
        present, names = [], []
        for slot, table in enumerate(tables):
            fact, source = naming.fact(table, "t"), nodes.table(table.namespace, table.name, "t")
            outputs = [nodes.named(fact.id, "id"), nodes.named(fact.prob, "prob")]
            # Certain rows that agree are one fact.
            tests, once = [view_plans.is_changed(fact), *fact.look_ups], None if table.prob else [nodes.number(1)]
            present.append(nodes.select(outputs, [source], tests, group_by=once))
            if table.prob:
                names.append(nodes.select([fact.id, identities.name_of(slot, table, "t")], [source]))
        return replace(
            view_plans.view_plan(existence.lone_ones_joined(plan)),
            rebuilt_by=[slot for slot, table in enumerate(tables) if table.oid in brancher.writer.read_verbatim],
            present=nodes.to_sql(nodes.union_all(present)) if present else None,
            names=nodes.to_sql(nodes.union_all(names)) if names else None,
        )


def _answer(outputs: Sequence[Output], values: Sequence[Node]) -> Node:
    pairs = [(nodes.text(output.name), value) for output, value in zip(outputs, values, strict=True)]
    chunks = [pairs[start : start + _PAIRS_PER_CALL] for start in range(0, len(pairs) or 1, _PAIRS_PER_CALL)]
    return nodes.concatenate(
        [nodes.call("jsonb_build_object", *(n for pair in chunk for n in pair)) for chunk in chunks]
    )


def _with_records_as_json(arm: Arm, order: Sequence[SortKey]) -> Arm:
    """A record without a type may hold what has no equality, and only a row of it would tell."""
    sorted_by = {key.position for key in order}
    fields = [
        Field(Column(field.name, "jsonb"), nodes.call("to_jsonb", field.value))
        if field.column.type in ("record", "record[]") and position not in sorted_by
        else field
        for position, field in enumerate(arm.fields)
    ]
    return Arm(arm.branch, fields)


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


def _check_names(outputs: Sequence[Output]) -> None:
    for name, count in Counter(output.name for output in outputs).items():
        if count > 1:
            raise DuplicateColumn(
                f'{count} columns of the query are named "{name}", and an answer can hold only one',
                hint="Give them different names with AS.",
            )
