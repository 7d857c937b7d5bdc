"""Has sqlglot write our syntax tree as SQL.

This must work with whichever sqlglot a user's process has, compiled or not. So it only constructs sqlglot's public
expressions: it subclasses none, and parses no text. What sqlglot has no expression for goes in as an `exp.Var`, which
it writes as it is.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres

from happi_pg.planning.syntax import interrupts, overloads, tree
from happi_pg.planning.syntax.tree import Node, Operator

_OPERATORS: dict[Operator, type[exp.Expr]] = {
    Operator.EQ: exp.EQ,
    Operator.NEQ: exp.NEQ,
    Operator.LT: exp.LT,
    Operator.LTE: exp.LTE,
    Operator.GT: exp.GT,
    Operator.GTE: exp.GTE,
    Operator.ADD: exp.Add,
    Operator.SUB: exp.Sub,
    Operator.MUL: exp.Mul,
    Operator.DIV: exp.Div,
    Operator.CONCAT: exp.DPipe,
    Operator.NOT_DISTINCT: exp.NullSafeEQ,
    Operator.AND: exp.And,
    Operator.OR: exp.Or,
}
# sqlglot 28 renamed these arguments.
_FROM, _WITH = ("from_", "with_") if "from_" in exp.Select.arg_types else ("from", "with")
# Stands for a line break in a user's text, which must not be indented. No SQL has this character.
_LINE_BREAK = "\0"
_POSTGRES = Postgres()


def to_sql(node: Node, *, pretty: bool = False) -> str:
    text = _Printer(pretty).text(node).strip()
    return text.replace(_LINE_BREAK, "\n") if pretty else text


@functools.lru_cache(maxsize=4096)
def _written_column(table: str, name: str) -> str:
    """Half of a statement's expressions would be the parts of these, and the same few come again and again."""
    names = (tree.Name.of(part) for part in (table, name) if part)
    parts = [exp.Identifier(this=each.text, quoted=each.is_quoted) for each in names]
    return _POSTGRES.generator().sql(exp.Column(this=parts[1], table=parts[0]) if len(parts) == 2 else parts[0])


class _Printer:
    def __init__(self, pretty: bool) -> None:
        self._pretty = pretty
        self._generator = _POSTGRES.generator(
            pretty=pretty, normalize_functions=False, max_text_width=100, comments=False
        )
        # A shared node is converted once. It is kept here so that no other can get its id.
        self._converted: dict[int, tuple[exp.Expr, Node]] = {}

    def text(self, node: Node) -> str:
        return self._generator.sql(self._convert(node))

    def _convert(self, node: Node) -> exp.Expr:
        known = self._converted.get(id(node))
        if known is None:
            interrupts.allow()
            known = self._converted[id(node)] = _converter(type(node))(self, node), node
        return known[0]

    def _all(self, nodes: Iterable[Node]) -> list[exp.Expr]:
        return [self._convert(node) for node in nodes]

    def _optional(self, node: Node | None) -> exp.Expr | None:
        return None if node is None else self._convert(node)

    def _unindented(self, text: str) -> str:
        return text.replace("\n", _LINE_BREAK) if self._pretty else text

    def _identifier(self, text: str) -> exp.Expr:
        return self._name(tree.Name.of(text))

    def _alias(self, alias: str, columns: Sequence[str] = ()) -> exp.Expr:
        return exp.TableAlias(this=self._identifier(alias), columns=[self._identifier(name) for name in columns])

    def _verbatim(self, node: tree.Verbatim) -> exp.Expr:
        parts = (self._unindented(part) if isinstance(part, str) else self.text(part) for part in node.parts)
        return exp.Var(this="".join(parts))

    def _name(self, node: tree.Name) -> exp.Expr:
        return exp.Identifier(this=self._unindented(node.text), quoted=node.is_quoted)

    def _column(self, node: tree.ColumnRef) -> exp.Expr:
        return exp.Var(this=self._unindented(_written_column(node.table, node.name)))

    def _literal(self, node: tree.Literal) -> exp.Expr:
        if not node.is_string:
            return exp.Literal(this=node.text, is_string=False)
        # E'…' reads the same whatever standard_conforming_strings says.
        body = node.text.replace("'", "''")
        if "\\" in body or "\n" in body:
            return exp.Var(this="E'" + body.replace("\\", "\\\\").replace("\n", "\\n") + "'")
        return exp.Var(this=f"'{body}'")

    def _cast(self, node: tree.Cast) -> exp.Expr:
        written_type = self._unindented(overloads.built_in_type(node.type))
        return exp.Cast(this=self._convert(node.value), to=exp.Var(this=written_type))

    def _call(self, node: tree.Call) -> exp.Expr:
        if node.function == "nullif" and overloads.is_overloaded("="):
            value, unwanted = node.arguments
            return self._convert(tree.Case(None, (tree.When(_equal(value, unwanted), tree.Null()),), value))
        name = node.function
        if node.namespace == "pg_catalog":
            name = f"pg_catalog.{name}"
        elif node.namespace:
            name = f"{self.text(tree.Name.of(node.namespace))}.{name}"
        return exp.Anonymous(this=name, expressions=self._all(node.arguments))

    def _element(self, node: tree.Element) -> exp.Expr:
        position = exp.Literal(this=str(node.position), is_string=False)
        return exp.Bracket(this=exp.Paren(this=self._convert(node.array)), expressions=[position], offset=1)

    def _default_collation(self, node: tree.DefaultCollation) -> exp.Expr:
        return exp.Paren(this=exp.Collate(this=self._convert(node.value), expression=self._identifier("default")))

    def _operation(self, node: tree.Operation) -> exp.Expr:
        if node.operator is Operator.NOT_DISTINCT and overloads.is_overloaded("="):
            both_null = _equal(tree.Call("pg_catalog", "num_nulls", node.operands), tree.Literal("2", is_string=False))
            return self._convert(tree.Call(None, "coalesce", (_equal(*node.operands), both_null)))
        kind = _OPERATORS[node.operator]
        options: dict[str, Any] = {"typed": True} if node.operator is Operator.DIV else {}
        if overloads.is_overloaded(node.operator.value):
            kind, options = exp.Operator, {"operator": f"pg_catalog.{node.operator.value}"}
        result, *others = self._all(node.operands)
        for operand in others:
            result = kind(this=result, expression=operand, **options)
        return result

    def _is_null(self, node: tree.IsNull) -> exp.Expr:
        return exp.Is(
            this=self._convert(node.value), expression=exp.Var(this="NOT NULL" if node.is_negated else "NULL")
        )

    def _in(self, node: tree.In) -> exp.Expr:
        if overloads.is_overloaded("="):
            equalities = tuple(_equal(node.value, option) for option in node.options)
            return exp.Var(this=f"({self.text(tree.Operation(Operator.OR, equalities))})")
        return exp.In(this=self._convert(node.value), expressions=self._all(node.options))

    def _case(self, node: tree.Case) -> exp.Expr:
        choices = [exp.If(this=self._convert(each.condition), true=self._convert(each.result)) for each in node.choices]
        return exp.Case(this=self._optional(node.subject), ifs=choices, default=self._optional(node.otherwise))

    def _window(self, node: tree.Window) -> exp.Expr:
        function, order = self._convert(node.function), self._optional(node.order)
        return exp.Window(this=function, partition_by=self._all(node.partition_by), order=order, over="OVER")

    def _table(self, node: tree.Table) -> exp.Expr:
        namespace = self._identifier(node.namespace) if node.namespace else None
        name, alias = self._identifier(node.name), self._alias(node.alias)
        return exp.Table(this=name, db=namespace, alias=alias, only=node.is_only or None)

    def _subquery(self, node: tree.Subquery) -> exp.Expr:
        query, alias = self._convert(node.query), self._alias(node.alias, node.columns) if node.alias else None
        if node.is_lateral:
            return exp.Lateral(this=exp.Subquery(this=query), alias=alias)
        return exp.Subquery(this=query, alias=alias)

    def _values(self, node: tree.Values) -> exp.Expr:
        return exp.Values(expressions=self._all(node.rows), alias=self._alias(node.alias, node.columns))

    def _select(self, node: tree.Select) -> exp.Expr:
        clauses: dict[str, Any] = {"expressions": self._all(node.outputs)}
        if node.sources:
            clauses[_FROM] = exp.From(this=self._convert(node.sources[0]))
            clauses["joins"] = [self._join(source, node.has_explicit_joins) for source in node.sources[1:]]
        if node.where:
            clauses["where"] = exp.Where(this=self._convert(node.where))
        if node.group_by:
            clauses["group"] = exp.Group(expressions=self._all(node.group_by))
        if node.having:
            clauses["having"] = exp.Having(this=self._convert(node.having))
        if node.order:
            clauses["order"] = self._convert(node.order)
        if node.limit:
            clauses["limit"] = exp.Limit(expression=self._convert(node.limit))
        if node.is_fenced:
            clauses["offset"] = exp.Offset(expression=exp.Literal(this="0", is_string=False))
        if named := node.recursive:
            definition = exp.CTE(this=self._convert(named.query), alias=self._alias(named.name, named.columns))
            clauses[_WITH] = exp.With(expressions=[definition], recursive=True)
        return exp.Select(**clauses)

    def _join(self, source: Node, is_explicit: bool) -> exp.Expr:
        if isinstance(source, tree.LeftJoin):
            return exp.Join(this=self._convert(source.source), side="LEFT", on=self._convert(source.on))
        return exp.Join(this=self._convert(source), kind="CROSS" if is_explicit else None)

    def _union(self, node: tree.Union) -> exp.Expr:
        result, *others = self._all(node.queries)
        for query in others:
            result = exp.Union(this=result, expression=query, distinct=node.is_distinct)
        return result

    def _with(self, node: tree.With) -> exp.Expr:
        def body(query: Node) -> str:
            return (
                f"MATERIALIZED {body(query.query)}" if isinstance(query, tree.Materialized) else f"({self.text(query)})"
            )

        named = (f"{self.text(tree.Name.of(each.name))} AS {body(each.query)}" for each in node.definitions)
        return exp.Var(this=f"WITH {', '.join(named)} {self.text(node.query)}")


def _equal(*sides: Node) -> Node:
    """For IN, IS NOT DISTINCT FROM and NULLIF, which look for `=` on the search path and cannot be given a schema."""
    return tree.Operation(Operator.EQ, tuple(map(tree.as_operand, sides)))


_CONVERTERS: dict[type[Node], Callable[[_Printer, Any], exp.Expr]] = {
    tree.Abbreviation: lambda printer, node: printer._convert(node.expanded()),
    tree.Verbatim: _Printer._verbatim,
    tree.Name: _Printer._name,
    tree.ColumnRef: _Printer._column,
    tree.Literal: _Printer._literal,
    tree.Boolean: lambda _, node: exp.Boolean(this=node.value),
    tree.Null: lambda _, node: exp.Null(),
    tree.Star: lambda _, node: exp.Star(),
    tree.Parameter: lambda _, node: exp.Parameter(this=exp.Literal(this=str(node.position), is_string=False)),
    tree.Cast: _Printer._cast,
    tree.Call: _Printer._call,
    tree.Array: lambda printer, node: exp.Array(expressions=printer._all(node.items)),
    tree.Element: _Printer._element,
    tree.Row: lambda printer, node: exp.Tuple(expressions=printer._all(node.items)),
    tree.Parenthesised: lambda printer, node: exp.Paren(this=printer._convert(node.value)),
    tree.DefaultCollation: _Printer._default_collation,
    tree.Operation: _Printer._operation,
    tree.Not: lambda printer, node: exp.Not(this=printer._convert(node.predicate)),
    tree.IsNull: _Printer._is_null,
    tree.In: _Printer._in,
    tree.Case: _Printer._case,
    tree.Exists: lambda printer, node: exp.Exists(this=printer._convert(node.query)),
    tree.OrderBy: lambda printer, node: exp.Order(expressions=printer._all(node.keys)),
    tree.Window: _Printer._window,
    tree.Named: lambda printer, node: exp.Alias(
        this=printer._convert(node.value), alias=printer._identifier(node.alias)
    ),
    tree.Table: _Printer._table,
    tree.Subquery: _Printer._subquery,
    tree.Values: _Printer._values,
    tree.Select: _Printer._select,
    tree.Union: _Printer._union,
    tree.With: _Printer._with,
}


def _converter(kind: type[Node]) -> Callable[[_Printer, Any], exp.Expr]:
    """A node that a planner pass defines is written as the one that it extends."""
    return _CONVERTERS.get(kind) or _converter(kind.__mro__[1])
