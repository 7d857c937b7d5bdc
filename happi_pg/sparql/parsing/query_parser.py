"""Parses a whole query: its clauses, and the graph patterns of its WHERE."""

from __future__ import annotations

from happi_pg.sparql.parsing import syntax_errors
from happi_pg.sparql.parsing import syntax_tree as tree
from happi_pg.sparql.parsing.expression_parser import ExpressionParser
from happi_pg.sparql.parsing.refusals import refusal
from happi_pg.sparql.parsing.term_parser import TermParser
from happi_pg.sparql.parsing.tokenizer import Mismatch, Tokenizer, one_or_more, required, zero_or_more
from happi_pg.sparql.parsing.triple_parser import TripleParser
from happi_pg.sparql.terms import Constant, Variable

_LARGEST_BIGINT = 2**63 - 1


def parse(text: str) -> tree.Query:
    tokens = Tokenizer(text)
    try:
        return _QueryParser(tokens).query()
    except Mismatch:
        raise syntax_errors.diagnose(tokens.text, tokens.furthest, tokens.expected) from None


class _QueryParser:
    def __init__(self, tokens: Tokenizer) -> None:
        self._tokens = tokens
        self._terms = TermParser(tokens)
        self._triples = TripleParser(tokens, self._terms)
        self._expressions = ExpressionParser(tokens, self._terms, self._group_graph_pattern)

    def query(self) -> tree.Query:
        """Prologue ( SelectClause | 'ASK' ) WhereClause SolutionModifier ValuesClause"""
        self._terms.prologue()
        if form := self._tokens.accept_keyword("CONSTRUCT", "DESCRIBE"):
            raise refusal(form)
        select = None if self._tokens.accept_keyword("ASK") else required(self._select_clause())
        self._dataset_clause()
        query = self._rest_of_query(select)
        self._tokens.expect_end()
        return query

    def _dataset_clause(self) -> None:
        """'FROM' 'NAMED'? iri, which is refused, or nothing."""
        if self._tokens.accept_keyword("FROM"):
            self._tokens.accept_keyword("NAMED")
            required(self._terms.iri())
            raise refusal("FROM")

    def _sub_select(self) -> tree.Query | None:
        """SelectClause WhereClause SolutionModifier ValuesClause"""
        # A triple can stand here too, and may start with a name such as `select:x`.
        if self._tokens.is_at_prefixed_name():
            return None
        select = self._select_clause()
        return None if select is None else self._rest_of_query(select)

    def _rest_of_query(self, select: tree.SelectClause | None) -> tree.Query:
        """'WHERE'? GroupGraphPattern GroupClause? HavingClause? OrderClause? LimitOffsetClauses? ValuesClause"""
        self._tokens.accept_keyword("WHERE")
        where = required(self._group_graph_pattern())
        group_by = self._group_clause()
        having = self._having_clause()
        order_by = self._order_clause()
        limit, offset = self._limit_offset_clauses()
        values = self._data_block() if self._tokens.accept_keyword("VALUES") else None
        return tree.Query(select, where, group_by, having, order_by, limit, offset, values)

    def _select_clause(self) -> tree.SelectClause | None:
        """'SELECT' ( 'DISTINCT' | 'REDUCED' )? ( '*' | ( Var | '(' Expression 'AS' Var ')' )+ )"""
        if not self._tokens.accept_keyword("SELECT"):
            return None
        is_distinct = self._tokens.accept_keyword("DISTINCT", "REDUCED") is not None
        columns = () if self._tokens.accept_symbol("*") else one_or_more(self._column)
        return tree.SelectClause(columns, is_distinct)

    def _column(self) -> Variable | tree.Bind | None:
        return self._terms.var() or self._expression_as_var()

    def _expression_as_var(self) -> tree.Bind | None:
        """'(' Expression 'AS' Var ')'"""
        if not self._tokens.accept_symbol("("):
            return None
        expression = self._expressions.expression()
        self._tokens.expect_keyword("AS")
        variable = required(self._terms.var())
        self._tokens.expect_symbol(")")
        return tree.Bind(expression, variable)

    def _group_clause(self) -> tuple[tree.GroupCondition, ...]:
        """'GROUP' 'BY' GroupCondition+, or nothing."""
        if not self._tokens.accept_keyword("GROUP"):
            return ()
        self._tokens.expect_keyword("BY")
        return one_or_more(self._group_condition)

    def _group_condition(self) -> tree.GroupCondition | None:
        """'(' Expression ( 'AS' Var )? ')' | Var | BuiltInCall | FunctionCall"""
        if self._tokens.accept_symbol("("):
            expression = self._expressions.expression()
            variable = required(self._terms.var()) if self._tokens.accept_keyword("AS") else None
            self._tokens.expect_symbol(")")
            return tree.GroupCondition(expression, variable)
        key = self._terms.var() or self._expressions.constraint()
        return None if key is None else tree.GroupCondition(key)

    def _having_clause(self) -> tuple[tree.Expression, ...]:
        """'HAVING' Constraint+, or nothing."""
        return one_or_more(self._expressions.constraint) if self._tokens.accept_keyword("HAVING") else ()

    def _order_clause(self) -> tuple[tree.OrderCondition, ...]:
        """'ORDER' 'BY' OrderCondition+, or nothing."""
        if not self._tokens.accept_keyword("ORDER"):
            return ()
        self._tokens.expect_keyword("BY")
        return one_or_more(self._order_condition)

    def _order_condition(self) -> tree.OrderCondition | None:
        """Var | Constraint | ( 'ASC' | 'DESC' ) BrackettedExpression"""
        if key := self._terms.var() or self._expressions.constraint():
            return tree.OrderCondition(key, descending=False)
        if direction := self._tokens.accept_keyword("ASC", "DESC"):
            key = required(self._expressions.bracketted_expression())
            return tree.OrderCondition(key, descending=direction == "DESC")
        return None

    def _limit_offset_clauses(self) -> tuple[int | None, int | None]:
        """LimitClause OffsetClause? | OffsetClause LimitClause?, or nothing."""
        limit = self._count_after("LIMIT")
        offset = self._count_after("OFFSET")
        if limit is None:
            limit = self._count_after("LIMIT")
        return limit, offset

    def _count_after(self, keyword: str) -> int | None:
        if not self._tokens.accept_keyword(keyword):
            return None
        digits = required(self._tokens.integer()).lstrip("0") or "0"
        # Python refuses to convert thousands of digits, and 20 are already more than PostgreSQL's LIMIT takes.
        return min(int(digits[:20]), _LARGEST_BIGINT)

    def _group_graph_pattern(self) -> tree.GroupGraphPattern | None:
        """'{' ( SubSelect | GroupGraphPatternSub ) '}'"""
        if not self._tokens.accept_symbol("{"):
            return None
        pattern = self._sub_select() or self._group_graph_pattern_sub()
        self._tokens.expect_symbol("}")
        return pattern

    def _group_graph_pattern_sub(self) -> tree.Group:
        """TriplesBlock? ( GraphPatternNotTriples '.'? TriplesBlock? )*"""
        elements: list[tree.GroupElement] = [*self._triples.triples_block()]
        while element := self._graph_pattern_not_triples():
            elements.append(element)
            self._tokens.accept_symbol(".")
            elements += self._triples.triples_block()
        return tree.Group(tuple(elements))

    def _graph_pattern_not_triples(self) -> tree.GroupElement | None:
        """OptionalGraphPattern | MinusGraphPattern | Filter | Bind | InlineData | GroupOrUnionGraphPattern"""
        keyword = self._tokens.accept_keyword("OPTIONAL", "MINUS", "FILTER", "BIND", "VALUES", "GRAPH", "SERVICE")
        match keyword:
            case None:
                return self._group_or_union_graph_pattern()
            case "OPTIONAL":
                return tree.OptionalGraphPattern(required(self._group_graph_pattern()))
            case "MINUS":
                return tree.MinusGraphPattern(required(self._group_graph_pattern()))
            case "FILTER":
                return tree.Filter(required(self._expressions.constraint()))
            case "BIND":
                return required(self._expression_as_var())
            case "VALUES":
                return self._data_block()
        # Up to its brace, GRAPH or SERVICE could still be a faulty triple that starts with a name such as `graph:x`.
        if keyword == "SERVICE":
            self._tokens.accept_keyword("SILENT")
        required(self._terms.var() or self._terms.iri())
        self._tokens.expect_symbol("{")
        raise refusal(keyword)

    def _group_or_union_graph_pattern(self) -> tree.GroupOrUnionGraphPattern | None:
        """GroupGraphPattern ( 'UNION' GroupGraphPattern )*"""
        first = self._group_graph_pattern()
        if first is None:
            return None
        alternatives = [first]
        while self._tokens.accept_keyword("UNION"):
            alternatives.append(required(self._group_graph_pattern()))
        return tree.GroupOrUnionGraphPattern(tuple(alternatives))

    def _data_block(self) -> tree.DataBlock:
        """InlineDataOneVar | InlineDataFull"""
        if variable := self._terms.var():
            return self._inline_data_one_var(variable)
        return self._inline_data_full()

    def _inline_data_one_var(self, variable: Variable) -> tree.DataBlock:
        """After the variable: '{' DataBlockValue* '}'"""
        self._tokens.expect_symbol("{")
        values = self._data_block_values()
        self._tokens.expect_symbol("}")
        return tree.DataBlock((variable,), tuple((value,) for value in values))

    def _inline_data_full(self) -> tree.DataBlock:
        """'(' Var* ')' '{' ( '(' DataBlockValue* ')' )* '}'"""
        self._tokens.expect_symbol("(")
        variables = zero_or_more(self._terms.var)
        self._tokens.expect_symbol(")")
        self._tokens.expect_symbol("{")
        rows = []
        while self._tokens.accept_symbol("("):
            rows.append(self._data_block_values())
            self._tokens.expect_symbol(")")
        self._tokens.expect_symbol("}")
        return tree.DataBlock(variables, tuple(rows))

    def _data_block_values(self) -> tuple[Constant | None, ...]:
        """( iri | RDFLiteral | NumericLiteral | BooleanLiteral | 'UNDEF' )*"""
        values: list[Constant | None] = []
        while True:
            if constant := self._terms.constant():
                values.append(constant)
            elif self._tokens.accept_keyword("UNDEF"):
                values.append(None)
            else:
                return tuple(values)
