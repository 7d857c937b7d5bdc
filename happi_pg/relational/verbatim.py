"""Passes expressions and certain subqueries on as they were written, with only their names rebound."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from happi_pg.planning import shards
from happi_pg.planning.branches import Aliases
from happi_pg.planning.columns import Column
from happi_pg.planning.subplans.subplanner import Subplanner
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef
from happi_pg.relational import table_references
from happi_pg.relational.catalog import Catalog, refusal
from happi_pg.relational.expression_forms import ExpressionForms
from happi_pg.relational.parsing import operands, skeletons
from happi_pg.relational.parsing.structure import Query, Relation
from happi_pg.relational.parsing.tokens import (
    GROUP,
    NOTHING,
    NUMBER,
    STRING,
    VALUE,
    Token,
    Tokens,
    at,
    dotted_name,
    split,
    unwrapped,
    walk,
)
from happi_pg.relational.scopes import Definition, Field, Scope, as_row, null_of, renamed

Parts = list[str | Node]
# Gives what to write for the tokens from a place on, and how many of them that replaces.
Rewrite = Callable[[Tokens, int, Token], tuple[Parts, int] | None]

_AGGREGATE_OUT_OF_PLACE = ("42803", "42P20")
# Words after which a bracket is a row, and not a function's arguments.
_BEFORE_ROW = ("in", "and", "or", "not", "when", "then", "else", "from")
_DIVISORS = ("smallint", "integer", "bigint", "numeric", "real", "double precision", "money")
_PART_OF_KIND: dict[int, type[tree.UserToken]] = {STRING: tree.UserString, NUMBER: tree.UserNumber}
_ENDS_IN_WORD = re.compile(r"""[\w'"$]$""")


def written(items: Tokens, rewrite: Rewrite = lambda *_: None, caller: Token = NOTHING) -> Parts:
    parts: Parts = []
    place = 0
    while place < len(items):
        token = items[place]
        new, count = rewrite(items, place, caller) or (None, 1)
        last = parts[-1] if parts else ""
        # What is put in must not run into a word beside it.
        is_close = not isinstance(last, str) or (new is not None and _ENDS_IN_WORD.search(last))
        if parts and (token.is_spaced or (is_close and token.kind != GROUP and token.key not in (",", "::", "."))):
            parts.append(" ")
        if new is None and token.kind == GROUP:
            new = [token.text, *written(token.items, rewrite, at(items, place - 1)), token.closing]
        parts += [_PART_OF_KIND.get(token.kind, tree.UserToken)(token.text)] if new is None else new
        place += count
    return parts


def as_text(items: Tokens) -> str:
    return nodes.to_sql(nodes.verbatim(*written(items)))


class Writer:
    """With `placeholders`, each column is a NULL of its type, so PostgreSQL can judge a piece of the query alone."""

    def __init__(self, catalog: Catalog, budget: int, *, keeps_sure_facts: bool) -> None:
        """`budget` and `keeps_sure_facts` are for its Subplanner."""
        self.catalog, self.aliases = catalog, Aliases()
        # Certain queries that every branch must see the same rows of, even if they are random or have a LIMIT.
        self.shared: list[tuple[str, Node]] = []
        self.subplanner = Subplanner(self.aliases, budget, self.shared, keeps_sure_facts=keeps_sure_facts)
        self._shared_names: dict[Query, str] = {}
        # The tables that are read without derivations.
        self.read_verbatim: set[int] = set()

    def expression(self, items: Tokens, scope: Scope, *, placeholders: bool = False) -> Node:
        """Its subqueries must be certain, unless its columns are placeholders."""
        places: dict[int, set[int]] = {}
        forms = None if placeholders or self.subplanner.expands else self._forms(scope)

        def rewrite(items: Tokens, place: int, caller: Token) -> tuple[Parts, int] | None:
            if forms and (form := forms.starting_at(items, place)):
                return [form[0]], form[1]
            if items[place].key in ("/", "%") and (divisor := self._divisor(items, place + 1, scope, placeholders)):
                return [items[place].text, " ", divisor[0]], 1 + divisor[1]
            if items[place].kind == VALUE:
                field: Field = items[place].parsed
                return ["(", field.placeholder.value if placeholders else field.value, ")"], 1
            if items[place].is_subquery:
                # The outer of two brackets may be a function's.
                depth = 2 if len(items[place].items) == 1 else 1
                query = self.query(skeletons.query_of(items[place]), scope, placeholders=placeholders)[0]
                return ["(" * depth, query, ")" * depth], 1
            if id(items) not in places:
                places[id(items)] = set(operands.operand_places(items, caller.key))
            is_operand = place in places[id(items)] and caller.key != "operator"
            return self._column(items, place, caller, scope, placeholders) if is_operand else None

        parts = written(items, rewrite)
        if len(parts) == 1 and not isinstance(parts[0], str):
            return parts[0]
        if forms and forms.is_harmless(items):
            return tree.Harmless(("(", *parts, ")"))
        if not placeholders and self.calls(items, "user-defined volatile"):
            return tree.Volatile(("(", *parts, ")"))
        return nodes.verbatim("(", *parts, ")")

    def _forms(self, scope: Scope) -> ExpressionForms:
        return ExpressionForms(
            scope,
            lambda part: self.expression(part, scope),
            lambda part: self.described(part, scope)[0],
            lambda part: self.calls(part, "user-defined"),
        )

    def _divisor(self, items: Tokens, place: int, scope: Scope, placeholders: bool) -> tuple[Node, int] | None:
        """A number that holds an aggregate of uncertain rows, with NULL in place of 0, and its number of tokens.

        The query is worked out for more outcomes than its worlds have, so dividing by 0 must not fail.
        """
        if placeholders or not (end := operands.end_of_divisor(items, place)):
            return None
        divisor = self.expression(items[place:end], scope)
        if not any(isinstance(node, ColumnRef) and node.is_aggregate for node in divisor.walk()):
            return None
        if self.described(items[place:end], scope)[0].unsized_type not in _DIVISORS:
            return None
        return nodes.call("nullif", divisor, nodes.text("0")), end - place

    def _column(
        self, items: Tokens, place: int, caller: Token, scope: Scope, placeholders: bool
    ) -> tuple[Parts, int] | None:
        def value(field: Field) -> Node:
            node = field.placeholder.value if placeholders else field.value
            # Only a column or a bracket can take a subscript.
            return nodes.verbatim("(", node, ")") if at(items, place + count).text == "[" else node

        *qualifier, last = dotted_name(items, place)
        count = 2 * len(qualifier) + 1
        if not qualifier:
            table = scope.range(last.name)
            field = scope.field(last.name) or (table and table.row)
            return ([value(field)], count) if field else None
        table = scope.range(*(part.name for part in qualifier))
        if not table:
            return None
        if last.key != "*":
            field = table.find(last.name)
            # Otherwise it is a function of the whole row.
            return [value(field)] if field else ["(", value(table.row), ").", last.text], count
        is_row = caller.key == "row" or (
            not (caller.is_name and caller.key not in _BEFORE_ROW) and len(split(items)) > 1
        )
        if is_row and at(items, place + count).key in (",", ""):
            return [part for field in table.fields for part in (", ", value(field))][1:], count
        return [value(table.row)], count

    def query(self, query: Query, scope: Scope, *, placeholders: bool = False) -> tuple[Node, bool]:
        """The query, and whether it refers to the scope."""
        if placeholders:
            return self._in_scope(query, scope, placeholders=True), True
        for relation in table_references.relations(query, scope):
            table = self.catalog.table(relation.name)
            self.read_verbatim.update([table.oid, *table.under])
        if self.is_correlated(query, scope):
            self.check_is_not_volatile(query.tokens)
            return self._in_scope(query, scope, placeholders=False), True
        if query not in self._shared_names:
            body = self._as_written(query, scope, placeholders=False)
            self._shared_names[query] = self.aliases("_w")
            self.shared.append((self._shared_names[query], body))
        return nodes.verbatim("SELECT * FROM ", nodes.name(self._shared_names[query])), False

    def _gathered(self, relation: Relation) -> Node | None:
        table = self.catalog.table(relation.name)
        if not table.sharding or relation.sampled:
            return None
        rows = nodes.verbatim("SELECT * FROM ", *written(relation.written))
        columns = ((column.name, dict(table.sharding.types)[column.name]) for column in table.columns)
        return nodes.subquery(shards.gathered(rows, columns), None if relation.alias else relation.name[-1])

    def is_correlated(self, query: Query, scope: Scope) -> bool:
        words = {token.name for token, _ in walk(query.tokens)}
        if any(scope.field(word) or scope.range(word) for word in words) and self.catalog.fault(
            nodes.to_sql(self._as_written(query, scope, placeholders=True))
        ):
            return True
        return any(self.is_correlated(defined(each), each.scope) for each in self._outer_definitions(query, scope))

    def _outer_definitions(self, query: Query, scope: Scope) -> list[Definition]:
        used = (definition for _, definition in table_references.references(query, scope) if definition)
        return [each for each in dict.fromkeys(used) if scope.definitions.get(each.query.alias.name) is each]

    def _in_scope(self, query: Query, scope: Scope, *, placeholders: bool) -> Node:
        tokens = [pair for pair in walk(query.tokens) if pair[0].is_name]
        stars = any(token.key == "." and after.key == "*" for token, after in walk(query.tokens))
        rows = {token.name for token, after in tokens if after.key != "." or stars}
        return scope.around(
            self._as_written(query, scope, placeholders=placeholders),
            {t.name for t, _ in tokens},
            rows,
            placeholders=placeholders,
        )

    def _as_written(self, query: Query, scope: Scope, *, placeholders: bool) -> Node:
        """The WITH queries from outside it are put in where it names them."""
        outer = self._outer_definitions(query, scope)
        uses = {r.written[0]: (r, found) for r, found in table_references.references(query, scope)}

        def rewrite(items: Tokens, place: int, _caller: Token) -> tuple[Parts, int] | None:
            relation, definition = uses.get(items[place], (None, None))
            if relation and not definition and (gathered := self._gathered(relation)):
                return [gathered], len(relation.written)
            if not (relation and definition and definition in outer):
                return None
            columns = self.columns_of(definition)
            if placeholders:
                rows = as_row([Field(column, null_of(column)).placeholder for column in columns])
            else:
                inner = self.query(defined(definition), definition.scope)[0]
                rows = nodes.select([nodes.verbatim("*")], [nodes.subquery(inner, "_d", [c.name for c in columns])])
            return [nodes.subquery(rows, None if relation.alias else relation.name[0])], len(relation.written)

        return nodes.verbatim(*written(query.tokens, rewrite))

    def columns(self, query: Query, scope: Scope) -> list[Column]:
        return self.catalog.columns(nodes.to_sql(self.query(query, scope, placeholders=True)[0]))

    def columns_of(self, definition: Definition) -> list[Column]:
        fields = [Field(column, null_of(column)) for column in self.columns(defined(definition), definition.scope)]
        return [field.column for field in renamed(fields, definition.query.alias)]

    def described(self, items: Tokens, scope: Scope) -> list[Column]:
        """The columns that an item of a select list gives."""
        probe = self.expression(items, scope, placeholders=True)
        bare = nodes.verbatim(*probe.parts[1:-1]) if isinstance(probe, tree.Verbatim) else probe
        return self.catalog.columns(nodes.to_sql(nodes.select([bare])))

    def calls(self, items: Tokens, kind: str) -> list[str]:
        """The names in an expression that some function of this kind has."""
        names = [token.name for token, after in walk(items) if token.is_name and after.is_parenthesised]
        kinds = self.catalog.function_kinds(names)
        return [name for name in names if kind in kinds.get(name, ())]

    def check_is_not_volatile(self, items: Tokens) -> None:
        for name in self.calls(items, "volatile"):
            raise refusal(f"{name}(), which changes from call to call,", "Store its values in a table first.")

    def check_is_scalar(self, items: Tokens, scope: Scope) -> None:
        """An aggregate may hide in a subquery, and a name may also be an ordinary function's."""
        names = self.calls(items, "aggregate")
        if at(unwrapped(items), 0).key == "grouping":
            names.append("grouping")
        if not names:
            return
        predicate = nodes.is_null(self.expression(items, scope, placeholders=True))
        fault = self.catalog.fault(nodes.to_sql(nodes.select([], where=[predicate])))
        if fault == "42P20" or (any(token.key == "over" for token, _ in walk(items, into_subqueries=False)) and fault):
            raise refusal(f"the window function {names[0]}()", "Apply it to the answers, outside the call.")
        if fault in _AGGREGATE_OUT_OF_PLACE:
            raise refusal(
                f"the aggregate {names[0]}()",
                "Only count, sum, min, max and avg are, each in the query of its own rows.",
            )


def token_of(field: Field) -> Token:
    return Token(VALUE, "NULL", parsed=field)


def defined(definition: Definition) -> Query:
    """A recursive one is a query of its own, which needs no name from outside."""
    tokens = definition.query.tokens
    if table_references.is_recursive(definition):
        return skeletons.kept_on(tokens[0], "WITH RECURSIVE", tokens, "SELECT * FROM", tokens[0])
    return skeletons.query_of(definition.query.body)


def selected_from(item: Tokens) -> Query:
    """An item of FROM as a query."""
    return skeletons.kept_on(item[0], "SELECT * FROM", item)


def as_query(items: Tokens) -> Query:
    """An operand of a set operation, or the rows of VALUES."""
    return skeletons.kept_on(items[0], items)


def numbered_names(count: int) -> list[str]:
    return [f"c{n}" for n in range(1, count + 1)]


def fields_of(columns: Sequence[Column], alias: str) -> list[Field]:
    """For a subquery whose columns are numbered."""
    return [
        Field(c, nodes.described(alias, replace(c, name=name)))
        for c, name in zip(columns, numbered_names(len(columns)), strict=True)
    ]
