"""Expressions to SQL, by way of the functions in sql/core/4_sparql/.

An expression becomes a boolean or a value of the type happi._term. Either way NULL is SPARQL's
error, which SQL's AND, OR and NOT already treat as SPARQL asks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from happi_pg.errors import Unsupported
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.sparql.algebra import Call, Exists, Expression
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.matches import Bindings, Made
from happi_pg.sparql.native_filters import Natives, is_simple_string
from happi_pg.sparql.terms import XSD, Iri, Literal, Variable, spellings

TRUE, FALSE = Literal("true", XSD + "boolean"), Literal("false", XSD + "boolean")

_MOST_NATIVE_OPTIONS = 8
_ORDERINGS = {"<": (-1,), "<=": (-1, 0), ">": (1,), ">=": (0, 1)}
# SQL functions that take terms. A name that shares its function with others is passed to it first.
_PREDICATES = {
    "=": "_equal",
    "SAMETERM": "_same_term",
    "LANGMATCHES": "_lang_matches",
    **dict.fromkeys(["ISIRI", "ISBLANK", "ISLITERAL", "ISNUMERIC"], "_is"),
    **dict.fromkeys(["CONTAINS", "STRSTARTS", "STRENDS"], "_holds_string"),
}
_FUNCTIONS = {
    "IRI": "_iri",
    "STRDT": "_strdt",
    "STRLANG": "_strlang",
    "SUBSTR": "_substr",
    "CAST": "_cast",
    **dict.fromkeys("+-*/", "_arithmetic"),
    **dict.fromkeys(["POSITIVE", "NEGATIVE", "ABS", "CEIL", "FLOOR", "ROUND"], "_of_number"),
    **dict.fromkeys(["STR", "LANG", "DATATYPE"], "_access"),
    **dict.fromkeys(["STRLEN", "UCASE", "LCASE", "ENCODE_FOR_URI"], "_of_string"),
    **dict.fromkeys(["STRBEFORE", "STRAFTER"], "_part_of_string"),
    **dict.fromkeys(["YEAR", "MONTH", "DAY", "HOURS", "MINUTES", "SECONDS"], "_of_time"),
}
_BOOLEANS = {"!", "&&", "||", "BOUND", "IN", "REGEX", *_ORDERINGS, *_PREDICATES}


def first_exists(expression: Expression) -> Exists | None:
    if isinstance(expression, Call):
        return next(filter(None, map(first_exists, expression.arguments)), None)
    return expression if isinstance(expression, Exists) else None


def with_first_exists_as(expression: Expression, variable: Variable) -> Expression:
    if not isinstance(expression, Call):
        return variable
    arguments = list(expression.arguments)
    place = next(place for place, argument in enumerate(arguments) if first_exists(argument))
    arguments[place] = with_first_exists_as(arguments[place], variable)
    return Call(expression.name, tuple(arguments))


def guards_of_first_exists(expression: Expression, bindings: Bindings) -> list[Node]:
    """Predicates that fail only where an IF, || or && around it is decided without it."""
    if not isinstance(expression, Call):
        return []
    place = next(place for place, argument in enumerate(expression.arguments) if first_exists(argument))
    earlier, guards = expression.arguments[:place], []
    if expression.name == "IF" and earlier:
        condition = effective_boolean(earlier[0], bindings)
        guards = [condition if place == 1 else nodes.negate(condition)]
    elif expression.name in ("||", "&&"):
        outcomes = (effective_boolean(each, bindings) for each in earlier)
        may_go_on = map(nodes.negate, outcomes) if expression.name == "||" else outcomes
        guards = [nodes.call("coalesce", each, nodes.true()) for each in may_go_on]
    return [*guards, *guards_of_first_exists(expression.arguments[place], bindings)]


def conjuncts(filters: Sequence[Expression]) -> Iterator[Expression]:
    for each in filters:
        yield from conjuncts(each.arguments) if isinstance(each, Call) and each.name == "&&" else [each]


def assume(expression: Expression, exists: Exists, holds: bool) -> Expression:
    """What is left of the expression once the outcome of an EXISTS is known."""
    if expression == exists:
        return TRUE if holds else FALSE
    if not isinstance(expression, Call):
        return expression
    arguments = tuple(assume(argument, exists, holds) for argument in expression.arguments)
    if expression.name == "!" and arguments[0] in (TRUE, FALSE):
        return FALSE if arguments[0] == TRUE else TRUE
    if expression.name in ("&&", "||"):
        deciding = TRUE if expression.name == "||" else FALSE
        if deciding in arguments:
            return deciding
        if all(argument in (TRUE, FALSE) for argument in arguments):
            return arguments[0]
    return Call(expression.name, arguments)


def _apply(table: dict[str, str], name: str, arguments: Sequence[Node]) -> Node:
    function = table[name]
    is_shared = list(table.values()).count(function) > 1
    return nodes.call(f"happi.{function}", *([nodes.text(name), *arguments] if is_shared else arguments))


def _regex(pattern: Node, flags: Sequence[Node]) -> Node:
    """A call of its own, so that PostgreSQL translates a constant pattern only once."""
    return nodes.call("happi._regex", pattern, flags[0] if flags else term(Literal(""), {}))


def effective_boolean(
    expression: Expression, bindings: Bindings, *, is_native: bool = False, must_hold: bool = False
) -> Node:
    """The effective boolean value. With `must_hold`, an error may come out as false."""
    known_outcome = bindings.get(expression) if isinstance(expression, Variable) else None
    if isinstance(known_outcome, Made) and known_outcome.truth:
        return known_outcome.truth
    if not isinstance(expression, Call) or expression.name not in _BOOLEANS:
        return nodes.call("happi._is_true", term(expression, bindings))
    name, (first, *rest) = expression.name, expression.arguments
    binding = bindings.get(first) if isinstance(first, Variable) else None
    if name in ("&&", "||"):
        operands = (
            effective_boolean(each, bindings, is_native=is_native, must_hold=must_hold) for each in (first, *rest)
        )
        return (nodes.all_of if name == "&&" else nodes.any_of)(operands)
    if name == "!":
        return nodes.negate(effective_boolean(first, bindings, is_native=is_native))
    if name == "BOUND":
        return nodes.is_not_null(binding.text) if binding else nodes.false()
    if name == "=" and not isinstance(first, Variable) and isinstance(rest[0], Variable):
        return effective_boolean(Call(name, (rest[0], first)), bindings, is_native=is_native, must_hold=must_hold)
    known = [each for each in rest if isinstance(each, Iri | Literal)]
    is_by_spelling = all(isinstance(each, Iri) or (must_hold and is_simple_string(each)) for each in rest)
    if name in ("=", "IN") and isinstance(binding, Cell) and is_by_spelling:
        # Plain equality, which an index can serve.
        return binding.is_one_of([cell for constant in known for cell in spellings(constant)])
    if not is_native:
        return _of_terms(expression, bindings)
    if name == "IN" and 0 < len(rest) <= _MOST_NATIVE_OPTIONS:
        return nodes.any_of(effective_boolean(Call("=", (first, each)), bindings, is_native=True) for each in rest)

    def regex() -> Node:
        return _regex(term(rest[0], bindings), [term(flags, bindings) for flags in rest[1:]])

    return Natives(bindings).first(expression, _of_terms(expression, bindings), regex)


def _of_terms(expression: Call, bindings: Bindings) -> Node:
    name = expression.name
    left, *others = (term(argument, bindings) for argument in expression.arguments)
    if name == "IN":
        return nodes.call("happi._is_in", left, nodes.array(others, "happi._term"))
    if name == "REGEX":
        return nodes.call("happi._matches", left, _regex(others[0], others[1:]))
    if name in _ORDERINGS:
        return nodes.one_of(nodes.call("happi._compare", left, *others), list(map(nodes.number, _ORDERINGS[name])))
    return _apply(_PREDICATES, name, [left, *others])


def term(expression: Expression, bindings: Bindings) -> Node:
    error = nodes.cast(nodes.null(), "happi._term")
    if isinstance(expression, Exists):
        raise Unsupported(
            "EXISTS is not supported in ORDER BY or in an aggregate",
            hint="Give it a name in the pattern with BIND(EXISTS { ... } AS ?found), and use ?found.",
        )
    if isinstance(expression, Variable):
        return nodes.call("happi._parse", bindings[expression].text) if expression in bindings else error
    if not isinstance(expression, Call):
        return nodes.call("happi._parse", nodes.text(spellings(expression)[0]))
    name = expression.name
    if name in _BOOLEANS:
        return nodes.call("happi._of_boolean", effective_boolean(expression, bindings))
    if name == "IF":
        condition, if_true, if_false = expression.arguments
        outcomes = (nodes.true(), term(if_true, bindings)), (nodes.false(), term(if_false, bindings))
        return nodes.case(*outcomes, subject=nodes.parenthesised(effective_boolean(condition, bindings)))
    arguments = [term(argument, bindings) for argument in expression.arguments]
    if name == "COALESCE":
        return nodes.call("coalesce", *arguments, error)
    if name == "CONCAT":
        return nodes.call("happi._concat", nodes.array(arguments, "happi._term"))
    if name == "REPLACE":
        text, pattern, replacement, *flags = arguments
        return nodes.call("happi._replace", text, _regex(pattern, flags), replacement)
    return _apply(_FUNCTIONS, name, arguments)


def cell(expression: Expression, bindings: Bindings) -> Node:
    return nodes.call("happi._cell", term(expression, bindings))
