"""Tokens to structure, with sqlglot.

sqlglot rewrites the expressions that it knows and refuses others. So it gets a *skeleton* of one level of
the query, in which a placeholder stands for each expression, each table and each subquery. PostgreSQL
has already accepted the text.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import sqlglot
from sqlglot import exp

from happi_pg.errors import Unsupported
from happi_pg.relational.parsing.operands import VALUE_FUNCTIONS
from happi_pg.relational.parsing.structure import (
    Alias,
    AliasedJoin,
    Body,
    Derived,
    Function,
    Join,
    Query,
    Relation,
    Select,
    SetOperation,
    Source,
    Values,
    WithQuery,
)
from happi_pg.relational.parsing.tokens import Token, Tokens, at, dotted_name, split, tokenize

# sqlglot 28 renamed this argument.
_FROM = "from_" if "from_" in exp.Select.arg_types else "from"
_SET_OPERATORS = ("union", "intersect", "except")
_JOIN_WORDS = ("natural", "cross", "inner", "left", "right", "full", "outer", "join")
# Before PostgreSQL 16 system_user can name a column.
_VALUE_FUNCTIONS = VALUE_FUNCTIONS | {"system_user"}


def query_of(group: Token) -> Query:
    return kept_on(group, group.items)


def kept_on(token: Token, *pieces: str | Token | Tokens) -> Query:
    """Parsed once, so that every branch knows a query for the same one."""
    if token.parsed is None:
        token.parsed = parse(pieces[0]) if len(pieces) == 1 and isinstance(pieces[0], list) else query_around(*pieces)
    found: Query = token.parsed
    return found


def query_around(*pieces: str | Token | Tokens) -> Query:
    """A query of some SQL of our own and some of the user's tokens."""
    items: list[Token] = []
    for piece in pieces:
        first, *rest = tokenize(piece) if isinstance(piece, str) else [piece] if isinstance(piece, Token) else piece
        items += [replace(first, is_spaced=True, parsed=None), *rest]
    return parse(items)


def parse(items: Tokens) -> Query:
    with_queries, start = _with_queries(items)
    locking = _first(items, start, "for")
    limit = _first(items, start, "limit", "offset", "fetch")
    order = _first(items, start, "order")
    end = min(order, limit, locking)
    skeleton = _Skeleton()
    return Query(
        items,
        skeleton.body(skeleton.parsed(skeleton.of_body(items[start:end]))),
        with_queries,
        is_recursive=bool(with_queries) and items[1] is not with_queries[0].tokens[0],
        order=split(items[order + 2 : min(limit, locking)]),
        limit_clause=items[limit : locking if locking > limit else None],
        locking=items[locking:],
    )


def _starts_clause(items: Tokens, place: int) -> bool:
    key, before, after = items[place].key, at(items, place - 1).key, at(items, place + 1).key
    if key == "from":
        return not (before == "distinct" and at(items, place - 2).key in ("is", "not"))
    return after == "by" if key in ("group", "order") else before != "collation" if key == "for" else True


def _first(items: Tokens, start: int, *keys: str) -> int:
    places = (place for place in range(start, len(items)) if items[place].key in keys and _starts_clause(items, place))
    return next(places, len(items))


def _names(group: Token) -> tuple[str, ...]:
    return tuple(piece[0].name for piece in split(group.items))


def _with_queries(items: Tokens) -> tuple[list[WithQuery], int]:
    """Also returns where the rest starts."""
    if items[0].key != "with":
        return [], 0
    found = []
    is_recursive = items[1].key == "recursive" and items[2].is_name and items[2].key != "as"
    place = 2 if is_recursive else 1
    while True:
        start = place
        columns = _names(items[start + 1]) if items[start + 1].is_parenthesised else ()
        place = next(n for n in range(start + 1 + bool(columns), len(items)) if items[n].is_parenthesised)
        body = items[place]
        if not body.is_subquery:
            raise not_a_select()
        for first, last in (("search", "set"), ("cycle", "using")):
            if at(items, place + 1).key == first:
                place = _first(items, place + 1, last) + 1
        found.append(WithQuery(Alias(items[start].name, columns), body, items[start : place + 1]))
        if at(items, place + 1).key != ",":
            return found, place + 1
        place += 2


def not_a_select() -> Unsupported:
    return Unsupported(
        "only a single SELECT that writes and locks nothing is supported",
        hint="Run other statements as plain SQL. To store the answers, write CREATE TABLE AS around the call.",
    )


def _alias(items: Tokens) -> Alias | None:
    items = items[1:] if at(items, 0).key == "as" else items
    if not at(items, 0).is_name or items[0].key == "tablesample":
        return None
    return Alias(items[0].name, _names(items[1]) if at(items, 1).is_parenthesised else ())


class _Skeleton:
    def __init__(self) -> None:
        self._hidden: list[Any] = []

    def _hide(self, value: Any) -> str:
        self._hidden.append(value)
        return f"p{len(self._hidden) - 1}"

    def _shown(self, node: exp.Expr) -> Any:
        return self._hidden[int(node.name[1:])]

    @staticmethod
    def parsed(skeleton: str) -> exp.Expr:
        return sqlglot.parse_one(skeleton, dialect="postgres")

    def of_body(self, items: Tokens) -> str:
        """INTERSECT binds most tightly. It gets brackets, since older releases of sqlglot do not know that."""
        words, start = ["("], 0
        while (end := _first(items, start, *_SET_OPERATORS)) < len(items):
            quantifier = items[end + 1].key if items[end + 1].key in ("all", "distinct") else ""
            operator = f"{items[end].key} {quantifier}"
            words += [
                self._of_operand(items[start:end]),
                operator if items[end].key == "intersect" else f") {operator} (",
            ]
            start = end + 2 if quantifier else end + 1
        return " ".join([*words, self._of_operand(items[start:]), ")"])

    def _of_operand(self, items: Tokens) -> str:
        if items[0].is_subquery:
            return f"SELECT {self._hide(query_of(items[0]))}"
        if items[0].key == "values":
            return f"SELECT {self._hide(Values(items))}"
        if items[0].key != "select":
            raise not_a_select()
        clauses: dict[str, Tokens] = {}
        start = 2 if at(items, 1).key in ("all", "distinct") else 1
        if start == 2 and at(items, 2).key == "on":
            clauses["distinct"], start = items[3].items, 4
        keys = ["select", "into", "from", "where", "group", "having", "window"]
        while True:
            key = keys.pop(0)
            end = _first(items, start, *keys)
            clauses[key] = items[start:end]
            if end == len(items):
                break
            del keys[: keys.index(items[end].key)]
            start = end + 2 if items[end].key == "group" else end + 1
        if "into" in clauses:
            raise not_a_select()
        sources = clauses.pop("from", ())
        select = Select(items, split(clauses.pop("select")), [], clauses)
        return f"SELECT {self._hide(select)}" + (f" FROM {self._of_sources(sources)}" if sources else "")

    def _of_sources(self, items: Tokens) -> str:
        def is_link(place: int) -> bool:
            is_call = items[place].key in ("left", "right") and at(items, place + 1).is_parenthesised
            return items[place].key in (*_JOIN_WORDS, "on", "using", ",") and not is_call

        words: list[str] = []
        start = 0
        for end in [*filter(is_link, range(len(items))), len(items)]:
            if piece := items[start:end]:
                link = at(items, start - 1).key
                hidden = self._hide(piece if link in ("on", "using") else self._source(piece))
                words.append(f"({hidden})" if link == "using" else hidden)
            words.append(at(items, end).key)
            start = end + 1
        return " ".join(words)

    def _source(self, items: Tokens) -> Source:
        is_lateral = items[0].key == "lateral"
        items = items[is_lateral:]
        first = items[0]
        if first.is_subquery:
            return Derived(query_of(first), is_lateral, _alias(items[1:]))
        if first.is_parenthesised:
            (join,) = self._sources(self.parsed(f"SELECT 1 FROM {self._of_sources(first.items)}"))
            return AliasedJoin(join, alias) if (alias := _alias(items[1:])) else join
        is_only = first.key == "only"
        is_wrapped = is_only and items[1].is_parenthesised
        name = dotted_name(items[1].items, 0) if is_wrapped else dotted_name(items, is_only)
        dotted_length = 2 * len(name) - 1
        end = 2 if is_wrapped else dotted_length + 1 if is_only else dotted_length
        if at(items, end).is_parenthesised or at(items, end).key in ("from", "for") or first.key in _VALUE_FUNCTIONS:
            return Function(items, _function_name(items, name[-1], end))
        if at(items, end).key == "*":
            end += 1
        is_sampled = any(token.key == "tablesample" for token in items)
        parts = tuple(part.name for part in name)
        return Relation(items[:end], parts, is_only, _alias(items[end:]), items if is_sampled else None)

    def body(self, node: exp.Expr) -> Body:
        if isinstance(node, exp.Subquery):
            return self.body(node.this)
        if isinstance(node, exp.SetOperation):
            return SetOperation(
                node.key.upper(), not node.args["distinct"], self.body(node.left), self.body(node.right)
            )
        body: Body = self._shown(node.expressions[0])
        if isinstance(body, Select) and node.args.get(_FROM):
            body.sources.extend(self._sources(node))
        return body

    def _sources(self, select: exp.Expr) -> list[Source]:
        return self._joined(select.args[_FROM].this, select.args.get("joins"))

    def _joined(self, table: exp.Expr, joins: list[exp.Join] | None) -> list[Source]:
        """A comma binds less tightly than a join."""
        sources: list[Source] = [self._shown(table)]
        for join in joins or ():
            (right,) = self._joined(join.this, join.this.args.get("joins"))
            on, using = join.args.get("on"), join.args.get("using")
            if using:
                columns, *rest = self._shown(using[0])
                alias = at(rest, 1).name or None
                sources[-1] = Join(sources[-1], right, join.side, using=_names(columns), using_alias=alias)
            elif on or join.method or join.kind:
                condition = self._shown(on) if on else ()
                sources[-1] = Join(sources[-1], right, join.side, condition, None if join.method else ())
            else:
                sources.append(right)
        return sources


def _function_name(items: Tokens, function: Token, end: int) -> str:
    """The name by which the query knows a function's rows."""
    is_list = at(items, end).key == "from"
    if at(items, end).key in ("from", "for"):
        end += 1
    if is_list:
        function = dotted_name(items[end].items, 0)[-1]
    if at(items, end).is_parenthesised:
        end += 1
    if at(items, end).key == "with":
        # WITH ORDINALITY
        end += 2
    return (_alias(items[end:]) or Alias(function.name)).name
