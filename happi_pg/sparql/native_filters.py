"""The commonest predicates in SQL's own operators, which are many times quicker than those on happi._term.

Each is NULL unless its cells are of a simple kind (see happi._plain_string), and the general predicate then decides.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import TypeGuard

from happi_pg.planning.syntax import nodes, overloads
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator
from happi_pg.sparql.algebra import Call, Expression
from happi_pg.sparql.matches import Bindings, Made
from happi_pg.sparql.terms import XSD, Literal, Variable

_COMPARISONS = {"=": Operator.EQ, "<": Operator.LT, "<=": Operator.LTE, ">": Operator.GT, ">=": Operator.GTE}
_ARITHMETIC = {"+": Operator.ADD, "-": Operator.SUB, "*": Operator.MUL}
_OF_STRINGS: dict[str, Callable[[Node, Node], Node]] = {
    "CONTAINS": lambda a, b: nodes.binary(Operator.GT, nodes.call("strpos", a, b), nodes.number(0)),
    "STRSTARTS": lambda a, b: nodes.call("starts_with", a, b),
    "STRENDS": lambda a, b: nodes.call("starts_with", nodes.call("reverse", a), nodes.call("reverse", b)),
}
_NUMBERS = {XSD + "integer": r"-?[0-9]{1,30}", XSD + "decimal": r"-?[0-9]{1,30}(\.[0-9]{1,30})?"}


def is_simple_string(expression: Expression) -> TypeGuard[Literal]:
    return (
        isinstance(expression, Literal) and expression == Literal(expression.lexical) and "\0" not in expression.lexical
    )


def _is_range(expression: Expression) -> TypeGuard[Literal]:
    return is_simple_string(expression) and bool(re.fullmatch("[a-zA-Z-]+", expression.lexical))


def _in_c(value: Node) -> Node:
    return nodes.verbatim("((", value, ') COLLATE "C")')


def _in_unicode(value: Node) -> Node:
    return nodes.verbatim("((", value, ") COLLATE happi._unicode)")


class Natives:
    def __init__(self, bindings: Bindings) -> None:
        self.bindings = bindings

    def first(self, call: Call, general: Node, regex: Callable[[], Node]) -> Node:
        """The predicate, with `general` as its last resort."""
        predicates = list(self._predicates(call, regex))
        if not predicates:
            return general
        if call.name not in ("=", "ISIRI", "ISLITERAL"):
            # Any of these is an error for an IRI.
            iris = filter(None, (self._of_cell("_is_plain_iri", each) for each in _operands(call)))
            general = nodes.guarded(general, list(map(nodes.negate, iris)))
        # There a character may be several bytes, and the general predicates know what that allows.
        is_unicode = nodes.negate(nodes.call("happi._counts_bytes"))
        return nodes.call("coalesce", *(nodes.guarded(predicate, [is_unicode]) for predicate in predicates), general)

    def _predicates(self, call: Call, regex: Callable[[], Node]) -> Iterator[Node]:
        first, second, *_ = *call.arguments, call.arguments[0]
        if call.name in ("ISIRI", "ISLITERAL"):
            if (is_word := self._of_cell("_is_word", first)) and (is_iri := self._of_cell("_is_plain_iri", first)):
                outcomes = nodes.boolean(call.name == "ISLITERAL"), nodes.boolean(call.name == "ISIRI")
                yield nodes.case(*zip((is_word, is_iri), outcomes, strict=True))
        elif call.name in _COMPARISONS:
            yield from self._comparisons(call.name, first, second)
        elif not (text := self._string(first, "_plain_text")):
            return
        elif call.name in _OF_STRINGS and (part := self._string(second)):
            yield _OF_STRINGS[call.name](_in_c(text), _in_c(part))
        elif call.name == "REGEX" and all(map(is_simple_string, call.arguments[1:])):
            yield nodes.verbatim("(", _in_unicode(text), f" {overloads.built_in_operator('~')} ", regex(), ")")
        elif call.name == "LANGMATCHES" and isinstance(first, Call) and first.name == "LANG" and _is_range(second):
            tag = nodes.concatenate([text, nodes.text("-")])
            yield nodes.call("starts_with", _in_c(tag), nodes.text(f"{second.lexical.lower()}-"))

    def _comparisons(self, operator: str, first: Expression, second: Expression) -> Iterator[Node]:
        if (a := self._string(first)) and (b := self._string(second)):
            yield nodes.binary(_COMPARISONS[operator], _in_c(a), _in_c(b))
        if operator == "=" and (a := self._cell(first)) and (b := self._cell(second)):
            are_iris = [nodes.call("happi._is_plain_iri", cell) for cell in (a, b)]
            yield nodes.guarded(nodes.equal(_in_c(a), _in_c(b)), are_iris)
        if (a := self._number(first)) and (b := self._number(second)):
            yield nodes.binary(_COMPARISONS[operator], a, b)

    def _cell(self, expression: Expression) -> Node | None:
        binding = self.bindings.get(expression) if isinstance(expression, Variable) else None
        return binding.text if binding else None

    def _of_cell(self, function: str, expression: Expression) -> Node | None:
        cell = self._cell(expression)
        return cell and nodes.call(f"happi.{function}", cell)

    def _string(self, expression: Expression, of_cell: str = "_plain_string") -> Node | None:
        if isinstance(expression, Literal):
            return nodes.text_value(expression.lexical) if is_simple_string(expression) else None
        if not isinstance(expression, Call):
            return self._of_cell(of_cell, expression)
        if expression.name in ("STR", "LANG"):
            function = "_plain_lexical" if expression.name == "STR" else "_plain_language"
            return self._of_cell(function, expression.arguments[0])
        if expression.name in ("LCASE", "UCASE") and (inner := self._string(expression.arguments[0], of_cell)):
            return nodes.call("lower" if expression.name == "LCASE" else "upper", _in_unicode(inner))
        return None

    def _number(self, expression: Expression) -> Node | None:
        if isinstance(expression, Literal):
            is_plain = expression.datatype in _NUMBERS and re.fullmatch(
                _NUMBERS[expression.datatype], expression.lexical
            )
            return nodes.cast(nodes.text(expression.lexical), "numeric") if is_plain else None
        if not isinstance(expression, Call):
            known = self.bindings.get(expression) if isinstance(expression, Variable) else None
            return (isinstance(known, Made) and known.number) or self._of_cell("_plain_number", expression)
        if expression.name == "STRLEN" and (text := self._string(expression.arguments[0], "_plain_text")):
            return nodes.cast(nodes.call("length", text), "numeric")
        # Deeper sums are left to the general functions, which have a limit on digits.
        if expression.name in _ARITHMETIC and len(list(_operands(expression))) <= 8:
            first, second = map(self._number, expression.arguments)
            return first and second and nodes.binary(_ARITHMETIC[expression.name], first, second)
        return None


def _operands(call: Call) -> Iterator[Expression]:
    """What it takes as strings or numbers, however deep."""
    for argument in call.arguments if call.name != "STR" else ():
        yield from _operands(argument) if isinstance(argument, Call) else [argument]
