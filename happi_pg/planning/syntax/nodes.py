"""Builders of sqlglot nodes. sqlglot's own parse strings as SQL; with these, text stays text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import interrupts, overloads

Node = exp.Expr

# With more tables PostgreSQL's search is slow or, from 12, random, and then picks cross products.
# Explicit joins make it search this many at a time, in the order written.
MOST_PLANNED_TOGETHER = 8

# Names that no version of PostgreSQL reserves, and that therefore read better unquoted.
_PLAIN_NAME = re.compile(
    r"[a-z]|[a-z_]+[0-9]+|_[a-z_]+|happi\w*|id|subject|predicate|object|prob\w*|triples|public", re.ASCII
)
# These look like functions, but belong to the grammar.
_KEYWORD_CALLS = ("ANY", "ROW", "coalesce", "greatest", "least", "nullif")


class Verbatim(exp.Expression):
    """SQL as its author wrote it, since sqlglot would rewrite what it knows. Its parts are strings and nodes."""

    arg_types: ClassVar[dict[str, bool]] = {"expressions": True}


def _verbatim_sql(writer: Any, node: Verbatim) -> str:
    # A line break in a string must not be indented.
    return "".join(writer._replace_line_breaks(p) if isinstance(p, str) else writer.sql(p) for p in node.expressions)


class _Writer(Postgres.Generator):  # type: ignore[misc,valid-type]
    TRANSFORMS: ClassVar[dict[Any, Any]] = {**Postgres.Generator.TRANSFORMS, Verbatim: _verbatim_sql}

    def column_sql(self, expression: exp.Column) -> str:
        interrupts.allow()
        return str(super().column_sql(expression) if expression.name else self.sql(expression, "table"))

    def literal_sql(self, expression: exp.Literal) -> str:
        interrupts.allow()
        if not expression.is_string:
            return str(expression.this)
        # E'…' reads the same whatever standard_conforming_strings says.
        body = str(expression.this).replace("'", "''")
        if "\\" in body or "\n" in body:
            return "E'" + body.replace("\\", "\\\\").replace("\n", "\\n") + "'"
        return f"'{body}'"

    def binary(self, expression: exp.Binary, op: str) -> str:
        return str(super().binary(expression, overloads.built_in_operator(op)))

    def datatype_sql(self, expression: exp.DataType) -> str:
        return overloads.built_in_type(super().datatype_sql(expression))

    # IN, IS NOT DISTINCT FROM and NULLIF look for `=` on the search path, and have no place for its schema.

    def in_sql(self, expression: exp.In) -> str:
        if not overloads.is_overloaded("="):
            return str(super().in_sql(expression))
        return f"({self.sql(any_of(equal(expression.this, option) for option in expression.expressions))})"

    def nullsafeeq_sql(self, expression: exp.NullSafeEQ) -> str:
        if not overloads.is_overloaded("="):
            return str(super().nullsafeeq_sql(expression))
        sides = expression.this, expression.expression
        return str(self.sql(call("coalesce", equal(*sides), equal(call("num_nulls", *sides), number(2)))))

    def anonymous_sql(self, expression: exp.Anonymous) -> str:
        if expression.name != "nullif" or not overloads.is_overloaded("="):
            return str(super().anonymous_sql(expression))
        value, unwanted = expression.expressions
        return str(self.sql(case((equal(value, unwanted), exp.Null()), otherwise=value)))

    def not_sql(self, expression: exp.Not) -> str:
        if isinstance(expression.this, exp.Is):
            return f"{self.sql(expression.this, 'this')} IS NOT {self.sql(expression.this, 'expression')}"
        return f"NOT {self.sql(expression, 'this')}"


def to_sql(node: Node, *, pretty: bool = False) -> str:
    writer = _Writer(dialect="postgres", pretty=pretty, normalize_functions=False, max_text_width=100)
    return str(writer.generate(node, copy=False))


def name(text: str) -> exp.Identifier:
    is_plain = bool(_PLAIN_NAME.fullmatch(text)) and text == text.lower()
    return exp.Identifier(this=text, quoted=not is_plain)


def column(table: str | None, field: str) -> Node:
    return exp.Column(this=name(field), table=name(table) if table else None)


def described(alias: str, description: Column) -> Node:
    node = column(alias, description.name)
    node.meta["description"] = description
    return node


def description(node: Node) -> Column:
    found: Column = node.meta.get("description") or Column(node.name, "")
    return found


def table(
    namespace: str | None, relation: str, alias: str, keys: Sequence[Sequence[str]] = (), *, only: bool = False
) -> Node:
    """`keys` are sets of columns in which no two rows agree."""
    node = exp.Table(
        this=name(relation), db=name(namespace) if namespace else None, alias=_table_alias(alias, ()), only=only or None
    )
    node.meta["keys"] = keys
    return node


def keys_of(source: Node) -> Sequence[Sequence[str]]:
    keys: Sequence[Sequence[str]] = source.meta.get("keys", ())
    return keys


def alias_of(source: Node) -> str:
    return alias_of(source.this) if isinstance(source, exp.Join) else source.alias


def verbatim(*parts: str | Node) -> Node:
    return Verbatim(expressions=list(parts))


def text(value: str) -> Node:
    return exp.Literal.string(value)


def number(value: float) -> Node:
    return exp.Literal(this=repr(value), is_string=False)


def cast(node: Node, type_name: str) -> Node:
    return exp.Cast(this=node, to=exp.DataType(this=exp.DType.USERDEFINED, kind=type_name))


def call(function: str, *arguments: Node, namespace: str | None = None) -> Node:
    """A call of a function by exactly this name, which sqlglot leaves alone. Without a schema it is pg_catalog's."""
    namespace, _, function = (namespace, "", function) if namespace else function.rpartition(".")
    if not namespace and function not in _KEYWORD_CALLS:
        function = f"pg_catalog.{function}"
    node = exp.Anonymous(this=function, expressions=list(arguments))
    return exp.Dot(this=name(namespace), expression=node) if namespace else node


def array(items: Iterable[Node], element_type: str) -> Node:
    node = exp.Array(expressions=list(items))
    return node if node.expressions else cast(node, f"{element_type}[]")


def parameter(position: int, type_name: str) -> Node:
    return cast(exp.Parameter(this=number(position)), type_name)


def _operand(node: Node) -> Node:
    is_compound = isinstance(node, exp.Binary | exp.Not | exp.In) and not isinstance(node, exp.Dot)
    return exp.Paren(this=node) if is_compound else node


def binary(kind: type[exp.Binary], left: Node, right: Node) -> Node:
    node = kind(this=_operand(left), expression=_operand(right))
    if kind is exp.Div:
        node.set("typed", True)
    return node


def fold(kind: type[exp.Binary], operands: Sequence[Node]) -> Node:
    result = _operand(operands[0])
    for operand in operands[1:]:
        result = kind(this=result, expression=_operand(operand))
    return result


def _connect(kind: type[exp.Connector], tests: Iterable[Node], neutral: Node) -> Node:
    result = None
    tests = list(tests)
    if len(tests) == 1:
        return tests[0]
    for test in tests:
        operand = exp.Paren(this=test) if isinstance(test, exp.Connector) else test
        result = kind(this=result, expression=operand) if result else operand
    return result or neutral


def all_of(tests: Iterable[Node]) -> Node:
    return _connect(exp.And, tests, exp.true())


def any_of(tests: Iterable[Node]) -> Node:
    return _connect(exp.Or, tests, exp.false())


def negate(test: Node) -> Node:
    return exp.Not(this=_operand(test))


def equal(left: Node, right: Node) -> Node:
    return binary(exp.EQ, left, right)


def one_of(value: Node, options: Sequence[Node]) -> Node:
    if len(options) == 1:
        return equal(value, options[0])
    return exp.In(this=_operand(value), expressions=list(options)) if options else exp.false()


def is_null(value: Node) -> Node:
    return exp.Is(this=_operand(value), expression=exp.Null())


def is_absent(value: Node) -> Node:
    """IS NULL would also hold for a row whose fields are all NULL."""
    return equal(call("num_nulls", value), number(1))


def is_not_null(value: Node) -> Node:
    return exp.Not(this=is_null(value))


def case(*pairs: tuple[Node, Node], otherwise: Node | None = None) -> Node:
    return exp.Case(ifs=[exp.If(this=test, true=value) for test, value in pairs], default=otherwise)


def guarded(value: Node, tests: Sequence[Node], null: Node | None = None) -> Node:
    """NULL in the rows that the tests reject. PostgreSQL may work a value out before them, and fail on such a row."""
    return case((all_of(tests), value), otherwise=null) if tests else value


def element(values: Node, position: int) -> Node:
    return exp.Bracket(this=exp.Paren(this=values), expressions=[number(position)], offset=1)


def count_rows() -> Node:
    return call("count", exp.Star())


def named(node: Node, alias: str) -> Node:
    return exp.Alias(this=node, alias=name(alias))


def _table_alias(alias: str, columns: Sequence[str]) -> Node:
    return exp.TableAlias(this=name(alias), columns=[name(column) for column in columns])


def subquery(query: Node, alias: str | None = None, columns: Sequence[str] = ()) -> Node:
    return exp.Subquery(this=query, alias=_table_alias(alias, columns) if alias else None)


def select(
    outputs: Sequence[Node],
    sources: Sequence[Node] = (),
    where: Sequence[Node] = (),
    *,
    group_by: Sequence[Node] | None = None,
) -> Node:
    """Grouping by nothing makes one group, or none if there are no rows."""
    is_one_group = group_by is not None and not group_by
    if sources and isinstance(sources[0], exp.Join):
        sources = [subquery(select([]), "_none"), *sources]
    # After a comma, an outer join would see only the last source.
    is_explicit = len(sources) > MOST_PLANNED_TOGETHER or any(isinstance(source, exp.Join) for source in sources)
    kind = "CROSS" if is_explicit else None
    return exp.Select(
        expressions=list(outputs),
        from_=exp.From(this=sources[0]) if sources else None,
        joins=[s if isinstance(s, exp.Join) else exp.Join(this=s, kind=kind) for s in sources[1:]],
        where=exp.Where(this=all_of(where)) if where else None,
        group=exp.Group(expressions=list(group_by)) if group_by else None,
        having=exp.Having(this=binary(exp.GT, count_rows(), number(0))) if is_one_group else None,
    )


def fence(query: Node) -> Node:
    """Makes a SELECT compute each output once, however often the enclosing query uses it."""
    query.set("offset", exp.Offset(expression=number(0)))
    return query


def union_all(queries: Sequence[Node]) -> Node:
    result = queries[0]
    for query in queries[1:]:
        result = exp.Union(this=result, expression=query, distinct=False)
    return result


def distinct_union(first: Node, second: Node) -> Node:
    return exp.Union(this=first, expression=second, distinct=True)


def text_value(value: str) -> Node:
    """Typed, for the places where nothing else would say that it is text."""
    return cast(text(value), "text")


def constant_bytes(value: bytes) -> Node:
    return call("decode", text(value.hex()), text("hex"))


def plain_text(value: Node) -> Node:
    """In the default collation, since a recursive query's columns must keep theirs."""
    return exp.Paren(this=exp.Collate(this=value, expression=name("default")))


def concatenate(parts: Sequence[Node]) -> Node:
    return fold(exp.DPipe, parts)


def lateral(query: Node, alias: str, columns: Sequence[str] = ()) -> Node:
    return exp.Lateral(this=exp.Subquery(this=query), alias=_table_alias(alias, columns))


def values(rows: Iterable[Sequence[Node]], alias: str, columns: Sequence[str]) -> Node:
    tuples = [exp.Tuple(expressions=list(row)) for row in rows]
    return exp.Values(expressions=tuples, alias=_table_alias(alias, columns))


def with_recursive(query: Node, alias: str, columns: Sequence[str], definition: Node) -> Node:
    query.set(
        "with_", exp.With(expressions=[exp.CTE(this=definition, alias=_table_alias(alias, columns))], recursive=True)
    )
    return query


def with_queries(query: Node, definitions: Sequence[tuple[str, Node]]) -> Node:
    parts = [part for alias, body in definitions for part in (", ", name(alias), " AS (", body, ")")]
    return verbatim("WITH ", *parts[1:], " ", query) if parts else query


def followed_by(query: Node, clauses: Node) -> Node:
    return verbatim(query, " ", clauses)


def order(keys: Iterable[tuple[Node, str]]) -> Node:
    """Each key comes with its direction, as SQL writes it."""
    return exp.Order(expressions=[verbatim(key, f" {direction}".rstrip()) for key, direction in keys])


def window(function: Node, *partition_by: Node) -> Node:
    return exp.Window(this=function, partition_by=list(partition_by), over="OVER")


def left_join(source: Node, on: Node) -> Node:
    return exp.Join(this=source, side="LEFT", on=on)
