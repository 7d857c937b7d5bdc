"""Parse trees of expressions to algebra."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from happi_pg.errors import QuerySyntaxError
from happi_pg.sparql.algebra import Aggregation, Call, Exists, Expression, Pattern
from happi_pg.sparql.parsing import grammar
from happi_pg.sparql.parsing.reading import TermReader, rule_of
from happi_pg.sparql.parsing.refusals import refusal
from happi_pg.sparql.terms import XSD, Iri, Literal, Variable

_UNARY = {"UnaryNot": "!", "UnaryPlus": "POSITIVE", "UnaryMinus": "NEGATIVE"}
_LOGICAL = {"ConditionalOrExpression": "||", "ConditionalAndExpression": "&&"}
_SYNONYMS = {"URI": "IRI", "ISURI": "ISIRI"}
_CASTS = {XSD + name for name in ("string", "boolean", "integer", "decimal", "float", "double", "dateTime")}
_EXACT_NUMBERS = (XSD + "integer", XSD + "decimal")
_REFUSED = {"RAND", "NOW", "UUID", "STRUUID", "BNODE", "MD5", "SHA1", "SHA256", "SHA384", "SHA512", "TIMEZONE", "TZ"}


class ExpressionTranslator:
    def __init__(self, reader: TermReader, group: Callable[[Any], Pattern]) -> None:
        self.reader = reader
        self.group = group
        # Those of the SELECT that is being read, each by the variable that stands for it. None where none may stand.
        self.aggregations: dict[Variable, Aggregation] | None = None

    def expression(self, node: Any) -> Expression:
        rule = rule_of(node)
        if rule in _LOGICAL:
            operands = tuple(map(self.expression, [node.expr, *(node.other or ())]))
            return Call(_LOGICAL[rule], operands) if len(operands) > 1 else operands[0]
        if rule == "RelationalExpression":
            return self._comparison(node)
        if rule in ("AdditiveExpression", "MultiplicativeExpression"):
            result = self.expression(node.expr)
            for operator, other in zip(node.op or (), node.other or (), strict=True):
                result = Call(operator, (result, self.expression(other)))
            return result
        if rule in _UNARY:
            return Call(_UNARY[rule], (self.expression(node.expr),))
        if rule.startswith("Aggregate_"):
            return self._aggregate(rule.removeprefix("Aggregate_").upper().replace("GROUPC", "GROUP_C"), node)
        if rule.startswith("Builtin_"):
            return self._built_in(rule.removeprefix("Builtin_").upper(), node)
        if rule == "Function":
            return self._cast(node)
        return self.reader.term(node)

    def _aggregate(self, name: str, node: Any) -> Variable:
        found, self.aggregations = self.aggregations, None
        if found is None:
            raise QuerySyntaxError(f"{name} can stand only in SELECT, HAVING and ORDER BY, and in no other aggregate")
        argument = None if type(node.vars) is str else self.expression(node.vars)
        variable = self.reader.fresh_variable()
        separator = " " if node.separator is None else str(node.separator)
        found[variable] = Aggregation(name, argument, bool(node.distinct), separator=separator)
        self.aggregations = found
        return variable

    def _note_limit(self, value: Expression, number: Expression) -> None:
        found = self.aggregations or {}
        digits = number.lexical if isinstance(number, Literal) and number.datatype in _EXACT_NUMBERS else ""
        if isinstance(value, Variable) and value in found and re.fullmatch(r"[0-9]{1,15}(\.[0-9]+)?", digits):
            found[value] = found[value]._replace(limit=digits)

    def _list(self, node: Any) -> tuple[Expression, ...]:
        return tuple(map(self.expression, node)) if grammar.is_list(node) else ()

    def _comparison(self, node: Any) -> Expression:
        left = self.expression(node.expr)
        if not node.op:
            return left
        if node.op in ("IN", "NOT IN"):
            test = Call("IN", (left, *self._list(node.other)))
        else:
            test = Call("=" if node.op == "!=" else node.op, (left, self.expression(node.other)))
            self._note_limit(*test.arguments)
            self._note_limit(*reversed(test.arguments))
        return Call("!", (test,)) if node.op in ("NOT IN", "!=") else test

    def _built_in(self, name: str, node: Any) -> Expression:
        if name in _REFUSED:
            raise refusal(name, f"the function {name} is not supported")
        if name in ("EXISTS", "NOTEXISTS"):
            found, self.aggregations = self.aggregations, None
            exists, self.aggregations = Exists(self.group(node.graph)), found
            return exists if name == "EXISTS" else Call("!", (exists,))
        if name in ("CONCAT", "COALESCE"):
            return Call(name, self._list(node.arg))
        name = _SYNONYMS.get(name, name)
        arguments = tuple(map(self.expression, node.values()))
        return Call(name, (*arguments, Literal(self.reader.base)) if name == "IRI" else arguments)

    def _cast(self, node: Any) -> Expression:
        iri = self.reader.iri(node.iri, "function")
        if iri not in _CASTS or len(node.expr or ()) != 1:
            message = f"the function <{iri}> with {len(node.expr or ())} arguments is not supported"
            raise refusal("cast" if iri in _CASTS else "function", message)
        return Call("CAST", (self.expression(node.expr[0]), Iri(iri)))
