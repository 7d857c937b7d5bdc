"""Translates a query to algebra: its clauses, and the graph patterns of its WHERE."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from happi_pg.errors import QuerySyntaxError, TooComplex
from happi_pg.sparql import algebra
from happi_pg.sparql.algebra import Bgp, Expression, PathPattern, Pattern, Query, SortKey
from happi_pg.sparql.parsing import query_parser
from happi_pg.sparql.parsing import syntax_tree as tree
from happi_pg.sparql.parsing.expression_translator import Aggregations, ExpressionTranslator
from happi_pg.sparql.parsing.refusals import refusal
from happi_pg.sparql.parsing.term_usage import TermUsage
from happi_pg.sparql.parsing.triple_translator import TripleTranslator
from happi_pg.sparql.parsing.unbound import unbound_variables
from happi_pg.sparql.terms import Term, Variable


def translate(text: str) -> Query:
    usage = TermUsage()
    try:
        query = query_parser.parse(text)
        pattern, variables, order = _Translator(usage).selection(query)
        unbound = unbound_variables(pattern, [*variables, *(key.expression for key in order)])
    except RecursionError:
        # A chain such as `1 + 1 + ...` has no brackets, but becomes a tree as deep as it is long.
        raise TooComplex("the query is too long or too deeply nested") from None
    return Query(
        pattern,
        variables,
        order,
        query.limit,
        query.offset or 0,
        undeclared=tuple(usage.undeclared),
        constant_cells=tuple(usage.constant_cells),
        predicates=tuple(usage.predicates),
        unbound=unbound,
    )


class _Selection(NamedTuple):
    pattern: Pattern
    variables: tuple[Variable, ...]
    order: tuple[SortKey, ...]


class _PatternBuilder:
    """A pattern that grows by one operator at a time. No step looks through what is already there."""

    def __init__(self, first: Pattern) -> None:
        self._operands_of_join = [first]
        self.in_scope: set[Term] = set(algebra.in_scope(first))

    def join(self, pattern: Pattern) -> None:
        self._operands_of_join.append(pattern)
        self.in_scope.update(algebra.in_scope(pattern))

    def left_join(self, pattern: Pattern, filters: tuple[Expression, ...]) -> None:
        self._operands_of_join = [algebra.LeftJoin(self.pattern(), pattern, filters)]
        self.in_scope.update(algebra.in_scope(pattern))

    def minus(self, pattern: Pattern) -> None:
        self._operands_of_join = [algebra.Minus(self.pattern(), pattern)]

    def extend(self, variable: Variable, expression: Expression) -> None:
        if variable in self.in_scope:
            raise QuerySyntaxError(f"AS ?{variable.name} binds a variable that is already in use")
        self._operands_of_join = [algebra.Extend(self.pattern(), variable, expression)]
        self.in_scope.add(variable)

    def pattern(self) -> Pattern:
        return _join(self._operands_of_join)


class _Translator:
    def __init__(self, usage: TermUsage) -> None:
        self._usage = usage
        self._triples = TripleTranslator(usage)
        self._expression = ExpressionTranslator(usage, self._group).expression

    def selection(self, query: tree.Query) -> _Selection:
        """Applies the clauses in the specification's order: WHERE, GROUP BY, HAVING, VALUES, SELECT."""
        pattern, keys = self._with_keys(self._group(query.where), query.group_by)

        aggregations: Aggregations = {}
        selected: list[Variable] = []
        computed: list[tuple[Variable, Expression]] = []
        for column in query.select.columns if query.select else ():
            if isinstance(column, tree.Bind):
                self._usage.note(column.variable)
                computed.append((column.variable, self._expression(column.expression, aggregations)))
                selected.append(column.variable)
            else:
                selected.append(column)
        having = tuple(self._expression(condition, aggregations) for condition in query.having)
        order = tuple(SortKey(self._expression(key.expression, aggregations), key.descending) for key in query.order_by)

        is_grouped = bool(aggregations or query.group_by)
        if is_grouped:
            pattern = algebra.Group(pattern, keys or None, tuple(aggregations.items()))
        result = _PatternBuilder(algebra.Filter(pattern, having) if having else pattern)
        if query.values:
            result.join(self._values(query.values))
        if is_grouped and query.select:
            _check_grouped(selected, computed, result.in_scope.union(aggregations))
        for variable, expression in computed:
            result.extend(variable, expression)

        pattern = result.pattern()
        if query.select and not selected:
            selected = sorted(algebra.visible_variables(pattern), key=self._usage.rank)
        return _Selection(pattern, tuple(dict.fromkeys(selected)), order)

    def _with_keys(
        self, pattern: Pattern, group_by: Sequence[tree.GroupCondition]
    ) -> tuple[Pattern, tuple[Variable, ...]]:
        """The pattern with a variable bound to each expression of GROUP BY, and those variables."""
        result = _PatternBuilder(pattern)
        keys = []
        for condition in group_by:
            expression = self._expression(condition.expression)
            if condition.variable:
                key = condition.variable
                self._usage.note(key)
            elif isinstance(expression, Variable):
                key = expression
            else:
                key = self._usage.fresh_variable()
            if key != expression:
                result.extend(key, expression)
            keys.append(key)
        return result.pattern(), tuple(dict.fromkeys(keys))

    def _group(self, group: tree.GroupGraphPattern) -> Pattern:
        pattern, filters = self._unfiltered_group(group)
        return algebra.Filter(pattern, filters) if filters else pattern

    def _unfiltered_group(self, group: tree.GroupGraphPattern) -> tuple[Pattern, tuple[Expression, ...]]:
        """The filters are returned apart, since those of an OPTIONAL become the condition of its left join."""
        if isinstance(group, tree.Query):
            return self._sub_select(group), ()
        result = _PatternBuilder(Bgp(()))
        filters = []
        for element in group.elements:
            match element:
                case tree.TriplesSameSubject():
                    for pattern in self._triples.patterns(element):
                        result.join(pattern)
                case tree.GroupOrUnionGraphPattern(alternatives):
                    patterns = tuple(map(self._group, alternatives))
                    result.join(algebra.Union(patterns) if len(patterns) > 1 else patterns[0])
                case tree.OptionalGraphPattern(inner):
                    result.left_join(*self._unfiltered_group(inner))
                case tree.MinusGraphPattern(inner):
                    result.minus(self._group(inner))
                case tree.Filter(constraint):
                    filters.append(self._expression(constraint))
                case tree.Bind(expression, variable):
                    self._usage.note(variable)
                    result.extend(variable, self._expression(expression))
                case tree.DataBlock():
                    result.join(self._values(element))
        return result.pattern(), tuple(filters)

    def _sub_select(self, query: tree.Query) -> Pattern:
        assert query.select
        if query.limit is not None or query.offset is not None:
            raise refusal("inner LIMIT", "LIMIT and OFFSET are not supported in a sub-SELECT")
        selection = self.selection(query)
        return algebra.Project(selection.pattern, selection.variables, query.select.is_distinct)

    def _values(self, block: tree.DataBlock) -> Pattern:
        variables, rows = block
        if not variables:
            # Beyond the specification, the rows of `VALUES ()` may hold terms, which are ignored.
            return algebra.Values((), tuple(() for _ in rows))
        if len(set(variables)) < len(variables):
            raise QuerySyntaxError("VALUES names a variable twice")
        for row in (variables, *rows):
            if len(row) != len(variables):
                raise QuerySyntaxError(f"a row of VALUES has {len(row)} terms for {len(variables)} variables")
            for term in row:
                if term is not None:
                    self._usage.note(term)
        return algebra.Values(variables, rows)


def _join(patterns: Sequence[Pattern]) -> Pattern:
    """Triples are gathered into one pattern, and paths go last, where their ends may already be bound."""
    parts = [part for p in patterns for part in (p.patterns if isinstance(p, algebra.Join) else [p])]
    triples = tuple(triple for part in parts if isinstance(part, Bgp) for triple in part.triples)
    others = sorted((part for part in parts if not isinstance(part, Bgp)), key=lambda p: isinstance(p, PathPattern))
    if not others:
        return Bgp(triples)
    return algebra.Join((Bgp(triples), *others)) if triples or len(others) > 1 else others[0]


def _check_grouped(
    selected: Sequence[Variable], computed: Sequence[tuple[Variable, Expression]], grouped: set[Term]
) -> None:
    """`grouped` holds the variables that have one value in each group."""
    if not selected:
        raise QuerySyntaxError("SELECT * cannot stand with GROUP BY or an aggregate")
    allowed = grouped.union(variable for variable, _ in computed)
    used = [variable for _, expression in computed for variable in algebra.variables_in(expression)]
    for variable in (*selected, *used):
        if variable not in allowed:
            raise QuerySyntaxError(
                f"?{variable.name} is selected, but is neither in GROUP BY nor in an aggregate",
                hint="Add it to GROUP BY, or take its MIN or MAX.",
            )
