"""Parses expressions, from the operators that bind least to those that bind most, and then function calls."""

from __future__ import annotations

from collections.abc import Callable

from happi_pg.sparql.parsing.refusals import REFUSED_FUNCTIONS, refusal
from happi_pg.sparql.parsing.syntax_tree import Aggregate, Call, Exists, Expression, GroupGraphPattern
from happi_pg.sparql.parsing.term_parser import TermParser, declared_iri
from happi_pg.sparql.parsing.tokenizer import Tokenizer, required
from happi_pg.sparql.terms import XSD, Bare, Iri, Literal

# The least and the greatest number of arguments of each built-in function whose arguments are plain expressions.
_ARITIES: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(("RAND", "NOW", "UUID", "STRUUID"), (0, 0)),
    **dict.fromkeys(("STR", "LANG", "DATATYPE", "IRI", "URI"), (1, 1)),
    **dict.fromkeys(("ISIRI", "ISURI", "ISBLANK", "ISLITERAL", "ISNUMERIC"), (1, 1)),
    **dict.fromkeys(("ABS", "CEIL", "FLOOR", "ROUND", "STRLEN", "UCASE", "LCASE", "ENCODE_FOR_URI"), (1, 1)),
    **dict.fromkeys(("YEAR", "MONTH", "DAY", "HOURS", "MINUTES", "SECONDS", "TIMEZONE", "TZ"), (1, 1)),
    **dict.fromkeys(("MD5", "SHA1", "SHA256", "SHA384", "SHA512"), (1, 1)),
    **dict.fromkeys(("CONTAINS", "STRSTARTS", "STRENDS", "STRBEFORE", "STRAFTER"), (2, 2)),
    **dict.fromkeys(("LANGMATCHES", "STRLANG", "STRDT", "SAMETERM"), (2, 2)),
    "BNODE": (0, 1),
    "IF": (3, 3),
    "REGEX": (2, 3),
    "SUBSTR": (2, 3),
    "REPLACE": (3, 4),
    "CONCAT": (0, None),
    "COALESCE": (0, None),
}
_AGGREGATES = ("COUNT", "SUM", "MIN", "MAX", "AVG", "SAMPLE", "GROUP_CONCAT")
_BUILT_INS = {*_ARITIES, *_AGGREGATES, "BOUND", "EXISTS", "NOT"}
_SYNONYMS = {"URI": "IRI", "ISURI": "ISIRI"}
_UNARY_OPERATORS = {"!": "!", "+": "POSITIVE", "-": "NEGATIVE"}
_CASTS = {XSD + name for name in ("string", "boolean", "integer", "decimal", "float", "double", "dateTime")}


class ExpressionParser:
    def __init__(
        self, tokens: Tokenizer, terms: TermParser, group_graph_pattern: Callable[[], GroupGraphPattern | None]
    ) -> None:
        self._tokens = tokens
        self._terms = terms
        self._group_graph_pattern = group_graph_pattern

    def expression(self) -> Expression:
        """ConditionalAndExpression ( '||' ConditionalAndExpression )*"""
        operands = [self._conditional_and_expression()]
        while self._tokens.accept_symbol("||"):
            operands.append(self._conditional_and_expression())
        return Call("||", tuple(operands)) if len(operands) > 1 else operands[0]

    def _conditional_and_expression(self) -> Expression:
        """RelationalExpression ( '&&' RelationalExpression )*"""
        operands = [self._relational_expression()]
        while self._tokens.accept_symbol("&&"):
            operands.append(self._relational_expression())
        return Call("&&", tuple(operands)) if len(operands) > 1 else operands[0]

    def _relational_expression(self) -> Expression:
        """AdditiveExpression ( comparison AdditiveExpression | 'NOT'? 'IN' ExpressionList )?"""
        left = self._additive_expression()
        if self._tokens.accept_symbol("!="):
            return _not(Call("=", (left, self._additive_expression())))
        if operator := self._tokens.accept_symbol("=", "<=", ">=", "<", ">"):
            return Call(operator, (left, self._additive_expression()))
        if self._tokens.accept_keyword("IN"):
            return Call("IN", (left, *self._expression_list()))
        if self._tokens.accept_keyword("NOT"):
            self._tokens.expect_keyword("IN")
            return _not(Call("IN", (left, *self._expression_list())))
        return left

    def _additive_expression(self) -> Expression:
        """MultiplicativeExpression ( ( '+' | '-' ) MultiplicativeExpression )*

        The sign of `?a -1` is read as the operator, so the specification's rule for signed numbers is not needed.
        """
        result = self._multiplicative_expression()
        while operator := self._tokens.accept_symbol("+", "-"):
            result = Call(operator, (result, self._multiplicative_expression()))
        return result

    def _multiplicative_expression(self) -> Expression:
        """UnaryExpression ( ( '*' | '/' ) UnaryExpression )*"""
        result = self._unary_expression()
        while operator := self._tokens.accept_symbol("*", "/"):
            result = Call(operator, (result, self._unary_expression()))
        return result

    def _unary_expression(self) -> Expression:
        """( '!' | '+' | '-' )? PrimaryExpression"""
        if operator := self._tokens.accept_symbol(*_UNARY_OPERATORS):
            return Call(_UNARY_OPERATORS[operator], (self._primary_expression(),))
        return self._primary_expression()

    def _primary_expression(self) -> Expression:
        """Var | iriOrFunction | RDFLiteral | NumericLiteral | BooleanLiteral | BrackettedExpression | BuiltInCall"""
        return required(
            self._terms.var()
            or self._iri_or_function()
            or self._terms.literal()
            or self.bracketted_expression()
            or self._built_in_call()
        )

    def bracketted_expression(self) -> Expression | None:
        """'(' Expression ')'"""
        if not self._tokens.accept_symbol("("):
            return None
        expression = self.expression()
        self._tokens.expect_symbol(")")
        return expression

    def constraint(self) -> Expression | None:
        """BrackettedExpression | FunctionCall | BuiltInCall"""
        return self.bracketted_expression() or self._function_call() or self._built_in_call()

    def _iri_or_function(self) -> Expression | None:
        """iri ArgList?"""
        iri = self._terms.iri()
        if iri is None:
            return None
        arguments = self._arg_list()
        return iri if arguments is None else _cast(iri, arguments)

    def _function_call(self) -> Expression | None:
        """iri ArgList"""
        iri = self._terms.iri()
        return None if iri is None else _cast(iri, required(self._arg_list()))

    def _arg_list(self) -> tuple[Expression, ...] | None:
        """NIL | '(' 'DISTINCT'? Expression ( ',' Expression )* ')'"""
        if not self._tokens.accept_symbol("("):
            return None
        # The grammar allows it, but it means nothing to a cast, which is the only such function that we have.
        is_distinct = self._tokens.accept_keyword("DISTINCT")
        return self._rest_of_list(least=1 if is_distinct else 0, most=None)

    def _expression_list(self, least: int = 0, most: int | None = None) -> tuple[Expression, ...]:
        """NIL | '(' Expression ( ',' Expression )* ')'"""
        self._tokens.expect_symbol("(")
        return self._rest_of_list(least, most)

    def _rest_of_list(self, least: int, most: int | None) -> tuple[Expression, ...]:
        """What follows the opening bracket. A wrong number of expressions is a syntax error. `most` may be None."""
        expressions: list[Expression] = []
        while len(expressions) != most:
            if len(expressions) >= least and self._tokens.accept_symbol(")"):
                return tuple(expressions)
            if expressions:
                self._tokens.expect_symbol(",")
            expressions.append(self.expression())
        self._tokens.expect_symbol(")")
        return tuple(expressions)

    def _built_in_call(self) -> Expression | None:
        """Aggregate | 'NOT'? 'EXISTS' GroupGraphPattern | 'BOUND' '(' Var ')' | name ExpressionList"""
        name = self._tokens.accept_keyword_among(_BUILT_INS)
        if name is None:
            return None
        if name in _AGGREGATES:
            return self._aggregate(name)
        if name == "EXISTS":
            return Exists(required(self._group_graph_pattern()))
        if name == "NOT":
            self._tokens.expect_keyword("EXISTS")
            return _not(Exists(required(self._group_graph_pattern())))
        if name == "BOUND":
            self._tokens.expect_symbol("(")
            variable = required(self._terms.var())
            self._tokens.expect_symbol(")")
            return Call(name, (variable,))
        arguments = self._expression_list(*_ARITIES[name])
        if name in REFUSED_FUNCTIONS:
            raise refusal(name, f"the function {name} is not supported")
        name = _SYNONYMS.get(name, name)
        if name == "IRI":
            # It resolves a relative IRI against the query's BASE, which becomes a second argument.
            return Call(name, (*arguments, Literal(self._terms.base)))
        return Call(name, arguments)

    def _aggregate(self, name: str) -> Aggregate:
        """After the name: '(' 'DISTINCT'? ( '*' | Expression ) ( ';' 'SEPARATOR' '=' String )? ')'"""
        self._tokens.expect_symbol("(")
        is_distinct = self._tokens.accept_keyword("DISTINCT") is not None
        argument = None if name == "COUNT" and self._tokens.accept_symbol("*") else self.expression()
        separator = " "
        if name == "GROUP_CONCAT" and self._tokens.accept_symbol(";"):
            self._tokens.expect_keyword("SEPARATOR")
            self._tokens.expect_symbol("=")
            separator = required(self._tokens.string())
        self._tokens.expect_symbol(")")
        return Aggregate(name, argument, is_distinct, separator)


def _not(operand: Expression) -> Call:
    return Call("!", (operand,))


def _cast(function: Iri | Bare, arguments: tuple[Expression, ...]) -> Call:
    """Casts are the only functions that are named by an IRI. A `Bare` name has an undeclared prefix."""
    iri = declared_iri(function, "function")
    if iri not in _CASTS or len(arguments) != 1:
        message = f"the function <{iri}> with {len(arguments)} arguments is not supported"
        raise refusal("cast" if iri in _CASTS else "function", message)
    return Call("CAST", (arguments[0], Iri(iri)))
