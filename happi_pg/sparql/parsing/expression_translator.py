"""Translates expressions to algebra, in which each aggregate is replaced by a variable."""

from __future__ import annotations

import re
from collections.abc import Callable

from happi_pg.errors import QuerySyntaxError
from happi_pg.sparql.algebra import Aggregation, Call, Exists, Expression, Pattern
from happi_pg.sparql.parsing import syntax_tree as tree
from happi_pg.sparql.parsing.term_usage import TermUsage
from happi_pg.sparql.terms import XSD, Literal, Variable

# Each by the variable that stands for it.
Aggregations = dict[Variable, Aggregation]

_COMPARISONS = ("=", "<", ">", "<=", ">=")
_EXACT_NUMBERS = (XSD + "integer", XSD + "decimal")


class ExpressionTranslator:
    def __init__(self, usage: TermUsage, group: Callable[[tree.GroupGraphPattern], Pattern]) -> None:
        self._usage = usage
        self._group = group

    def expression(self, node: tree.Expression, aggregations: Aggregations | None = None) -> Expression:
        """Its aggregates are added to `aggregations`. Without that, none may stand here."""
        if isinstance(node, tree.Call):
            arguments = []
            for argument in node.arguments:
                arguments.append(self.expression(argument, aggregations))
            if aggregations and node.name in _COMPARISONS:
                left, right = arguments
                _note_limit(aggregations, left, right)
                _note_limit(aggregations, right, left)
            return Call(node.name, tuple(arguments))
        if isinstance(node, tree.Aggregate):
            return self._aggregate(node, aggregations)
        if isinstance(node, tree.Exists):
            return Exists(self._group(node.pattern))
        self._usage.note(node)
        return node

    def _aggregate(self, node: tree.Aggregate, aggregations: Aggregations | None) -> Variable:
        if aggregations is None:
            raise QuerySyntaxError(
                f"{node.name} can stand only in SELECT, HAVING and ORDER BY, and in no other aggregate"
            )
        argument = None if node.argument is None else self.expression(node.argument)
        variable = self._usage.fresh_variable()
        aggregations[variable] = Aggregation(node.name, argument, node.is_distinct, separator=node.separator)
        return variable


def _note_limit(aggregations: Aggregations, value: Expression, number: Expression) -> None:
    """For `COUNT(*) > 5`, the solver need not tell the counts above 5 apart."""
    if not (isinstance(value, Variable) and value in aggregations):
        return
    if not (isinstance(number, Literal) and number.datatype in _EXACT_NUMBERS):
        return
    if re.fullmatch(r"[0-9]{1,15}(\.[0-9]+)?", number.lexical):
        aggregations[value] = aggregations[value]._replace(limit=number.lexical)
