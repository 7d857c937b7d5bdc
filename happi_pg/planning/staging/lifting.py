"""Lifts the calls into Python out of a statement. Correlated calls are decorrelated by their *magic set*.

Each call becomes a stage: a statement that lists its arguments, each row under a key, and the function that Python
applies to them. Later statements get the results in the parameter $2, and look them up by key. A call with outer
references is made once for each distinct value that those can have. So

    SELECT t.a, o.prob FROM t, LATERAL (SELECT string_agg(…) AS rows FROM u WHERE u.a = t.a) g, unnest(f(g.rows)) o

becomes

    1. SELECT key(d.a), g.rows
       FROM (SELECT DISTINCT t.a FROM t) d, LATERAL (SELECT string_agg(…) AS rows FROM u WHERE u.a = d.a) g
    2. Python applies f to each row.
    3. SELECT t.a, o.prob
       FROM t, LATERAL (SELECT count(*) FROM u WHERE u.a = t.a) g, jsonb_populate_recordset(…, $2 -> 1 -> key(t.a)) o

The results are a jsonb, since that finds a key by binary search, whereas an array of strings is read from its start.
A key is made of the values' text, so every statement must see the same values, and not merely equal ones. That is what
HasStagedForm and _CachedRows are for. If they still differ, the look-up fails: see missing_results.py.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from happi_pg.errors import Unsupported
from happi_pg.planning.columns import Column
from happi_pg.planning.compiled import PythonFunction, Stage, Statement
from happi_pg.planning.plans import Plan
from happi_pg.planning.python_calls import HasStagedForm, PythonCall
from happi_pg.planning.staging import missing_results
from happi_pg.planning.staging.scopes import FromScope, Resolver, Scopes, WithScope, sees_earlier_sources
from happi_pg.planning.syntax import interrupts, nodes, overloads, references, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node, Select


def lift(plan: Plan, queries: Sequence[Node], parameter: int = 2) -> tuple[tuple[Stage, ...], list[Statement]]:
    """The stages that the queries need, and the queries as they read the results of those from a parameter."""
    if not plan.calls_python:
        return (), [Statement(plan.to_sql(query)) for query in queries]
    lifter = _Lifter(plan.shared, queries, parameter)
    if repeated := _users_queries_in(lifter.stage_queries, plan):
        shared = [(name, _cached(body, plan) if name in repeated else body) for name, body in plan.shared]
        lifter = _Lifter(shared, queries, parameter)
    stages = (
        Stage(_statement(query), use.call.function, use.slot, is_recursive, lifter.on_demand(use))
        for use, (query, is_recursive) in zip(lifter.uses, lifter.stage_queries, strict=True)
    )
    return tuple(dict.fromkeys(stages)), list(map(_statement, lifter.queries))


@dataclass(frozen=True, slots=True)
class _Slot(tree.Abbreviation):
    """The name under which $2 has the results of one call."""

    number: int

    def expanded(self) -> Node:
        return nodes.text(str(self.number))


def _statement(query: Node) -> Statement:
    slots = {node.number for node in query.walk() if isinstance(node, _Slot)}
    return Statement(nodes.to_sql(query), tuple(sorted(slots)))


def _key(columns: Sequence[Node]) -> Node:
    if not columns:
        return nodes.text_value("")
    text = nodes.call("happi._steady_text", nodes.call("ROW", *columns))
    digest = nodes.call("sha256", nodes.call("convert_to", text, nodes.call("getdatabaseencoding")))
    return nodes.call("encode", digest, nodes.text("base64"))


class _Use(NamedTuple):
    """One place at which a call is made. The calls inside it have been lifted."""

    call: PythonCall
    slot: int
    outer_columns: Sequence[ColumnRef]
    scopes: Scopes


class _StageQuery(NamedTuple):
    query: Node
    is_recursive: bool


class _Lifter:
    def __init__(self, shared: Sequence[tuple[str, Node]], queries: Sequence[Node], parameter: int) -> None:
        self._resolver = Resolver()
        self._results = nodes.parameter(parameter, "jsonb")
        # Equal calls share their results.
        self._slots: dict[PythonCall, int] = {}
        self.uses: list[_Use] = []
        definitions, scopes = self._definitions([tree.WithQuery(name, (), body) for name, body in shared], ())
        bodies = [(each.name, each.query) for each in definitions]
        self.queries = [nodes.with_queries(self._lifted(query, scopes), bodies) for query in queries]
        self.stage_queries = list(map(self._stage_query, self.uses))

    def _lifted(self, node: Node, scopes: Scopes) -> Node:
        interrupts.allow()
        if isinstance(node, HasStagedForm):
            node = node.staged()
        if isinstance(node, Select):
            return self._select(node, scopes)
        if isinstance(node, tree.With):
            definitions, inner = self._definitions(node.definitions, scopes)
            return tree.With(definitions, self._lifted(node.query, inner))
        node = node.map_children(self._lifting(scopes))
        return self._looked_up(node, scopes) if isinstance(node, PythonCall) else node

    def _lifting(self, scopes: Scopes) -> Callable[[Node], Node]:
        return lambda node: self._lifted(node, scopes)

    def _definitions(
        self, definitions: Sequence[tree.WithQuery], scopes: Scopes
    ) -> tuple[tuple[tree.WithQuery, ...], Scopes]:
        lifted = []
        for definition in definitions:
            lifted.append(replace(definition, query=self._lifted(definition.query, scopes)))
            scopes = (*scopes, WithScope(lifted[-1]))
        return tuple(lifted), scopes

    def _select(self, select: Select, scopes: Scopes) -> Node:
        recursive = select.recursive
        if recursive:
            own = WithScope(recursive, is_recursive=True, is_own_definition=True)
            recursive = own.definition = replace(recursive, query=self._lifted(recursive.query, (*scopes, own)))
            scopes = (*scopes, WithScope(recursive, is_recursive=True))
        predicates = list(filter(_may_narrow_a_domain, references.conjuncts(select.where)))
        sources: list[Node] = []
        for source in select.sources:
            sources.append(self._source(source, self._scope_after(sources, select, predicates), scopes))
        rest = replace(select, sources=(), recursive=None)
        lifted = rest.map_children(self._lifting((*scopes, self._scope_after(sources, select, predicates))))
        assert isinstance(lifted, Select)
        return replace(lifted, sources=tuple(sources), recursive=recursive)

    def _scope_after(self, earlier: Sequence[Node], select: Select, predicates: Sequence[Node]) -> FromScope:
        later = select.sources[len(earlier) :]
        unavailable = {nodes.alias_of(source) for source in later if not isinstance(source, tree.Table)}
        return FromScope(
            tuple(earlier),
            [source for source in later if isinstance(source, tree.Table)],
            [each for each in predicates if self._resolver.free(each).aliases.isdisjoint(unavailable)],
        )

    def _source(self, source: Node, earlier: FromScope, scopes: Scopes) -> Node:
        if isinstance(source, tree.LeftJoin):
            right = self._source(source.source, earlier, scopes)
            return tree.LeftJoin(right, self._lifted(source.on, (*scopes, FromScope((*earlier.visible, right)))))
        return self._lifted(source, (*scopes, earlier) if sees_earlier_sources(source) else scopes)

    def _looked_up(self, call: PythonCall, scopes: Scopes) -> Node:
        outer = self._resolver.outer_columns(self._standing_alone(call.arguments(), scopes), scopes)
        if outer or call not in self._slots:
            self.uses.append(_Use(call, self._slots.setdefault(call, len(self._slots)), outer, scopes))
        key = _key([*outer, *call.call_key()])
        result = nodes.call("jsonb_extract_path", self._results, _Slot(self._slots[call]), key)
        membership = self._resolver.domain(outer, _domain_names(outer), scopes).membership
        return call.with_result(missing_results.checked(result, membership))

    def _standing_alone(self, query: Node, scopes: Scopes) -> Node:
        return missing_results.within_domain(self._resolver.with_definitions(query, scopes), scopes)

    def _stage_query(self, use: _Use) -> _StageQuery:
        arguments = use.call.arguments()
        outputs = [_key([*use.outer_columns, *use.call.call_key()]), *arguments.outputs]
        query = self._standing_alone(_with_numbered(arguments, outputs), use.scopes)
        if not use.outer_columns:
            return _StageQuery(query, is_recursive=False)
        names = _domain_names(use.outer_columns)
        moved = [nodes.column("_domain", name) for name in names]
        domain, is_recursive, _ = self._resolver.domain(use.outer_columns, names, use.scopes)
        distinct = nodes.verbatim("SELECT DISTINCT ON (", _key(moved), ") * FROM ", nodes.subquery(domain, "_domain"))
        query = references.substitute(query, dict(zip(map(references.key_of, use.outer_columns), moved, strict=True)))
        sources = [nodes.subquery(distinct, "_domain"), nodes.lateral(query, "_arguments")]
        query = nodes.select([nodes.verbatim("_arguments.*")], sources)
        return _StageQuery(missing_results.tolerated(query) if is_recursive else query, is_recursive)

    def on_demand(self, use: _Use) -> Statement | None:
        query = use.call.arguments_on_demand()
        if not query:
            return None
        return _statement(self._standing_alone(_with_numbered(query, query.outputs), use.scopes))


def _domain_names(columns: Sequence[Node]) -> list[str]:
    return [f"c{n}" for n in range(len(columns))]


def _with_numbered(query: Select, outputs: Sequence[Node]) -> Select:
    """Python gets a row by its columns' names, so those must differ."""
    return replace(query, outputs=tuple(nodes.named(output, f"a{n}") for n, output in enumerate(outputs)))


def _may_narrow_a_domain(predicate: Node) -> bool:
    """Not if it waits for a stage itself, may change its mind, or has a column whose source is not known."""
    return not any(
        isinstance(node, PythonCall | tree.Volatile) or (isinstance(node, ColumnRef) and not node.table)
        for node in predicate.walk()
    )


def _users_queries_in(stage_queries: Sequence[_StageQuery], plan: Plan) -> Collection[str]:
    """The shared queries in the user's own SQL that a stage would run, before a later statement runs them again."""
    defined = {node.name for each in stage_queries for node in each.query.walk() if isinstance(node, tree.WithQuery)}
    return {name for name, body in plan.shared if name in defined and isinstance(body, tree.Verbatim)}


def _cached(query: Node, plan: Plan) -> Node:
    columns = tuple(plan.columns_of(query))
    for column in columns:
        if column.type.startswith("record"):
            raise Unsupported(
                f'the anonymous record "{column.name}" in a subquery beside an aggregate or a recursion'
                " is not supported without PL/Python",
                hint="Give each field a column.",
            )
    return _CachedRows(query, columns)


@dataclass(frozen=True, slots=True)
class _CachedRows(PythonCall):
    """A query that runs once, though several statements read it. It may be random, or have a LIMIT without an order."""

    function = PythonFunction.CACHE_ROWS
    query: Node
    columns: tuple[Column, ...]

    def expanded(self) -> Node:
        return self.query

    def arguments(self) -> Select:
        names = [f"c{n}" for n in range(len(self.columns))]
        texts = [nodes.plain_text(nodes.call("happi._steady_text", nodes.column("_q", name))) for name in names]
        rows = nodes.call("json_agg", nodes.array(texts, "text"))
        return nodes.select([nodes.cast(rows, "text")], [nodes.subquery(self.query, "_q", names)])

    def with_result(self, result: Node) -> Node:
        def value(position: int, column: Column) -> Node:
            text = nodes.call("jsonb_array_element_text", nodes.column(None, "_row"), nodes.number(position))
            # A domain's checks need not hold for the rows of an outer join.
            typed = nodes.verbatim("CAST(", text, f" AS {overloads.built_in_type(column.type)})")
            collated = nodes.verbatim(typed, f" COLLATE {column.collation}") if column.collation else typed
            return nodes.named(collated, column.name)

        rows = nodes.verbatim(nodes.call("jsonb_array_elements", result), " AS _rows (_row)")
        return nodes.select([value(*pair) for pair in enumerate(self.columns)], [rows])
