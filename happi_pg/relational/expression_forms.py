"""Gives an expression the structure by which subplans spare rows: see short_circuits.py and reductions.py there.

COALESCE, GREATEST, LEAST, CASE, OR, AND and chains of strict operators become nodes. The rest stays as it was written.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import takewhile

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, overloads, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node
from happi_pg.relational.parsing import operands, simple_expressions
from happi_pg.relational.parsing.tokens import VALUE, Token, Tokens, at, split, walk
from happi_pg.relational.scopes import Field, Scope

_FUNCTIONS = ("coalesce", "greatest", "least")
_OTHER_STRICT_TYPES = ("boolean", "date", "interval", "timestamp with time zone", "timestamp without time zone")


class ExpressionForms:
    def __init__(
        self,
        scope: Scope,
        write: Callable[[Tokens], Node],
        describe: Callable[[Tokens], Column],
        calls_users_function: Callable[[Tokens], object],
    ) -> None:
        """`write` translates a part of the expression, and `describe` gives its type."""
        self._describe = describe
        self._scope, self._write, self._calls_users_function = scope, write, calls_users_function

    def starting_at(self, items: Tokens, place: int) -> tuple[Node, int] | None:
        """The form that starts there, and its number of tokens."""
        if place == 0 or items[place - 1].key == ",":
            argument = list(takewhile(lambda token: token.key != ",", items[place:]))
            if found := self._connective(argument) or self._chain(argument):
                return found, len(argument)
        arguments = at(items, place + 1)
        if items[place].key in _FUNCTIONS and arguments.is_parenthesised and not arguments.is_subquery:
            return self._call(items[place : place + 2]), 2
        return self._case(items, place)

    def _call(self, call: Tokens) -> Node:
        function, arguments = call[0].key, tuple(map(self._write, split(call[1].items)))
        if function != "coalesce" and self.is_harmless(call):
            column = self._describe(call)
            if column.family and not (column.collation or column.domain or column.type.endswith("]")):
                return tree.Extreme(None, function, arguments, column.type)
        return nodes.call(function, *arguments)

    def is_harmless(self, items: Tokens) -> bool:
        return self._columns_if_harmless(items) is not None

    def _columns_if_harmless(self, items: Tokens) -> list[Column] | None:
        names = simple_expressions.columns_if_harmless(items)
        if names is None or any(overloads.is_overloaded(token.key) for token, _ in walk(items)):
            return None
        fields = list(filter(None, map(self._field, names)))
        if len(fields) < len(names) or self._calls_users_function(items):
            return None
        return [field.column for field in fields]

    def _field(self, name: Sequence[Token]) -> Field | None:
        *qualifier, last = name
        if last.kind == VALUE:
            field: Field = last.parsed
            return field
        if not qualifier:
            return self._scope.field(last.name)
        table = self._scope.range(*(part.name for part in qualifier))
        return table.find(last.name) if table else None

    def _connective(self, items: Tokens) -> Node | None:
        """What is harmless has no word, such as the AS of a CAST, that binds more loosely than OR."""
        for word, connect in (("or", nodes.any_of), ("and", nodes.all_of)):
            if len(parts := operands.split_at(items, word)) > 1:
                return nodes.parenthesised(connect(map(self._write, parts))) if self.is_harmless(items) else None
        return None

    def _chain(self, items: Tokens) -> Node | None:
        if not (found := simple_expressions.chain(items)):
            return None
        terms, operators = found
        if any(overloads.is_overloaded(operator.key) for operator in operators):
            return None
        for term in terms:
            columns = self._columns_if_harmless(term)
            if columns is None or not all(map(_has_strict_operators, columns)):
                return None
        parts: list[str | Node] = ["(", self._write(terms[0])]
        for operator, term in zip(operators, terms[1:], strict=True):
            parts += [" ", tree.UserToken(operator.text), " ", self._write(term)]
        if all(operator.key == "+" for operator in operators):
            column = self._describe(items)
            if column.is_integer or column.type == "numeric":
                return tree.Sum((*parts, ")"), column.type)
        return tree.StrictChain((*parts, ")"))

    def _case(self, items: Tokens, place: int) -> tuple[Node, int] | None:
        if not (case := simple_expressions.case_at(items, place)):
            return None
        subject = self._write(case.subject) if case.subject else None
        # The planner compares the subject by the built-in =, and a literal would then get another type.
        if subject and (not isinstance(subject, ColumnRef) or overloads.is_overloaded("=")):
            return None
        choices = [(self._write(condition), self._write(result)) for condition, result in case.choices]
        otherwise = self._write(case.otherwise) if case.otherwise else None
        return nodes.case(*choices, otherwise=otherwise, subject=subject), case.length


def _has_strict_operators(column: Column) -> bool:
    """The || of arrays, for one, is not strict."""
    return column.is_number or column.is_string or column.unsized_type in _OTHER_STRICT_TYPES
