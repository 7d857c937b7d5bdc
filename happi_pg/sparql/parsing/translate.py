"""Parse trees to algebra. Whatever is not supported is refused on the way, by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from happi_pg.errors import QuerySyntaxError, TooComplex
from happi_pg.sparql import algebra
from happi_pg.sparql.algebra import Bgp, Expression, Path, PathPattern, Pattern, Query, SortKey, Step, Triple
from happi_pg.sparql.parsing import grammar
from happi_pg.sparql.parsing.reading import TermReader, rule_of
from happi_pg.sparql.parsing.refusals import refusal
from happi_pg.sparql.parsing.translate_expressions import ExpressionTranslator
from happi_pg.sparql.parsing.translate_paths import path_of
from happi_pg.sparql.parsing.unbound import unbound_variables
from happi_pg.sparql.terms import Constant, Term, Variable, spellings

MAX_PATTERNS = 100

_REFUSED = {
    "ConstructQuery": "CONSTRUCT",
    "DescribeQuery": "DESCRIBE",
    "datasetClause": "FROM",
    "GraphGraphPattern": "GRAPH",
    "ServiceGraphPattern": "SERVICE",
}
_LARGEST_BIGINT = 2**63 - 1


def translate(text: str) -> Query:
    prologue, tree = grammar.parse(text)
    translator = _Translator(TermReader(prologue))
    pattern, variables, order = translator.selection(tree)
    counts = {name: min(int(n.lexical[:30]), _LARGEST_BIGINT) for name, n in (tree.limitoffset or {}).items()}
    return Query(
        pattern,
        variables,
        order,
        counts.get("limit"),
        counts.get("offset", 0),
        undeclared=tuple(translator.reader.undeclared),
        constant_cells=tuple(translator.constant_cells),
        predicates=tuple(translator.reader.predicates),
        unbound=unbound_variables(pattern, [*variables, *(key.expression for key in order)]),
    )


def _refuse_unsupported(node: Any) -> None:
    for feature in (node.name, *node):
        if feature in _REFUSED:
            raise refusal(_REFUSED[feature])


def _join(patterns: Sequence[Pattern]) -> Pattern:
    """Triples are gathered into one pattern, and paths go last, where their ends may already be bound."""
    parts = [part for p in patterns for part in (p.patterns if isinstance(p, algebra.Join) else [p])]
    triples = tuple(triple for part in parts if isinstance(part, Bgp) for triple in part.triples)
    others = sorted((part for part in parts if not isinstance(part, Bgp)), key=lambda p: isinstance(p, PathPattern))
    if not others:
        return Bgp(triples)
    return algebra.Join((Bgp(triples), *others)) if triples or len(others) > 1 else others[0]


def _extended(pattern: Pattern, variable: Variable, expression: Expression) -> Pattern:
    if variable in algebra.in_scope(pattern):
        raise QuerySyntaxError(f"AS ?{variable.name} binds a variable that is already in use")
    return algebra.Extend(pattern, variable, expression)


def _check_grouped(
    selected: Sequence[Variable], columns: Sequence[tuple[Variable, Expression]], known: set[Term]
) -> None:
    if not selected:
        raise QuerySyntaxError("SELECT * cannot stand with GROUP BY or an aggregate")
    used = [variable for _, expression in columns for variable in algebra.variables_in(expression)]
    for variable in (*selected, *used):
        if variable not in known and variable not in dict(columns):
            raise QuerySyntaxError(
                f"?{variable.name} is selected, but is neither in GROUP BY nor in an aggregate",
                hint="Add it to GROUP BY, or take its MIN or MAX.",
            )


class _Translator:
    def __init__(self, reader: TermReader) -> None:
        self.reader = reader
        self._expressions = ExpressionTranslator(reader, self.group)
        self.expression = self._expressions.expression
        self.constant_cells: dict[tuple[int, str], None] = {}
        self._patterns = 0

    def selection(self, tree: Any) -> tuple[Pattern, tuple[Variable, ...], tuple[SortKey, ...]]:
        _refuse_unsupported(tree)
        pattern, keys = self._keyed(self.group(tree.where), tree.groupby)
        aggregations = self._expressions.aggregations = {}
        columns = [
            (self.reader.variable(c.evar), self.expression(c.expr)) for c in tree.projection or () if "expr" in c
        ]
        having = tuple(map(self.expression, tree.having.condition if tree.having else ()))
        conditions = tree.orderby.condition if tree.orderby else ()
        order = tuple(SortKey(self.expression(key.expr), key.order == "DESC") for key in conditions)
        self._expressions.aggregations = None
        names = (column.evar if "expr" in column else column.var for column in tree.projection or ())
        variables = tuple(dict.fromkeys(Variable(str(name)) for name in names))
        if is_grouped := bool(aggregations or tree.groupby):
            pattern = algebra.Group(pattern, keys, tuple(aggregations.items()))
        pattern = algebra.Filter(pattern, having) if having else pattern
        if "valuesClause" in tree:
            pattern = _join([pattern, self._values(tree.valuesClause)])
        if is_grouped and tree.name != "AskQuery":
            _check_grouped(variables, columns, {*algebra.in_scope(pattern), *aggregations})
        for variable, expression in columns:
            pattern = _extended(pattern, variable, expression)
        if tree.name != "AskQuery" and not tree.projection:
            variables = tuple(sorted(algebra.visible_variables(pattern), key=self.reader.first_seen))
        return pattern, variables, order

    def _keyed(self, pattern: Pattern, groupby: Any) -> tuple[Pattern, tuple[Variable, ...] | None]:
        """With a variable for each expression of GROUP BY."""
        keys = []
        for key in groupby.condition if groupby else ():
            is_bracketed = rule_of(key) == "GroupAs"
            expression = self.expression(key.expr if is_bracketed else key)
            if is_bracketed and key.var:
                keys.append(self.reader.variable(key.var))
            else:
                keys.append(expression if isinstance(expression, Variable) else self.reader.fresh_variable())
            pattern = pattern if keys[-1] == expression else _extended(pattern, keys[-1], expression)
        return pattern, tuple(dict.fromkeys(keys)) if groupby else None

    def group(self, node: Any) -> Pattern:
        pattern, filters = self._unfiltered_group(node)
        return algebra.Filter(pattern, filters) if filters else pattern

    def _unfiltered_group(self, node: Any) -> tuple[Pattern, tuple[Expression, ...]]:
        if node.name == "SubSelect":
            if "limitoffset" in node:
                raise refusal("inner LIMIT", "LIMIT and OFFSET are not supported in a sub-SELECT")
            return algebra.Project(*self.selection(node)[:2], is_distinct=bool(node.modifier)), ()
        pattern: Pattern = Bgp(())
        filters = []
        for part in node.part or ():
            _refuse_unsupported(part)
            match part.name:
                case "Filter":
                    filters.append(self.expression(part.expr))
                case "OptionalGraphPattern":
                    pattern = algebra.LeftJoin(pattern, *self._unfiltered_group(part.graph))
                case "MinusGraphPattern":
                    pattern = algebra.Minus(pattern, self.group(part.graph))
                case "Bind":
                    pattern = _extended(pattern, self.reader.variable(part.var), self.expression(part.expr))
                case "InlineData":
                    pattern = _join([pattern, self._values(part)])
                case "TriplesBlock":
                    pattern = _join([pattern, *self._triples(part)])
                case _:
                    choices = tuple(map(self.group, part.graph))
                    pattern = _join([pattern, algebra.Union(choices) if len(choices) > 1 else choices[0]])
        return pattern, tuple(filters)

    def _values(self, node: Any) -> Pattern:
        variables = tuple(map(self.reader.variable, node.var or ()))
        if len(set(variables)) < len(variables):
            raise QuerySyntaxError("VALUES names a variable twice")
        rows = []
        for row in node.value or ():
            items = list(row) if grammar.is_list(row) else [row]
            if len(items) != len(variables) and variables:
                raise QuerySyntaxError(f"a row of VALUES has {len(items)} terms for {len(variables)} variables")
            rows.append(
                tuple(None if type(item) is str else self.reader.constant(item) for item in items[: len(variables)])
            )
        return algebra.Values(variables, tuple(rows))

    def _triples(self, block: Any) -> Iterator[Pattern]:
        for tokens in block.triples:
            for subject, verb, object_ in self.reader.triples(tokens):
                if rule_of(verb).startswith("Path"):
                    yield from self._path(subject, path_of(verb, self.reader), object_)
                else:
                    yield self._triple(Triple(subject, self.reader.term(verb), object_))

    def _path(self, subject: Term, path: Path, object_: Term) -> Iterator[Pattern]:
        """What can be written as triples is."""
        match path:
            case Step((predicate,), negated=False):
                yield self._triple(Triple(subject, predicate, object_))
            case algebra.Inverse(inner):
                yield from self._path(object_, inner, subject)
            case algebra.SequencePath(paths):
                ends = [subject, *(self.reader.fresh_variable() for _ in paths[1:]), object_]
                for start, inner, end in zip(ends, paths, ends[1:], strict=False):
                    yield from self._path(start, inner, end)
            case _:
                self._count_pattern()
                yield PathPattern(subject, path, object_)

    def _triple(self, triple: Triple) -> Bgp:
        self._count_pattern()
        for position, term in enumerate(triple):
            if isinstance(term, Constant):
                self.constant_cells.update(dict.fromkeys((position, cell) for cell in spellings(term)))
        return Bgp((triple,))

    def _count_pattern(self) -> None:
        self._patterns += 1
        if self._patterns > MAX_PATTERNS:
            raise TooComplex(f"the query has more than {MAX_PATTERNS} triple patterns, which is the limit")
