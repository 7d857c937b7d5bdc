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
from happi_pg.sparql.terms import Constant, Term, Variable, spellings

MAX_PATTERNS = 100

_REFUSED = {
    "ConstructQuery": "CONSTRUCT",
    "DescribeQuery": "DESCRIBE",
    "datasetClause": "FROM",
    "groupby": "GROUP BY",
    "having": "HAVING",
    "GraphGraphPattern": "GRAPH",
    "ServiceGraphPattern": "SERVICE",
}
_LARGEST_BIGINT = 2**63 - 1


def translate(text: str) -> Query:
    prologue, tree = grammar.parse(text)
    translator = _Translator(TermReader(prologue))
    pattern, variables = translator.selection(tree)
    conditions = tree.orderby.condition if tree.orderby else ()
    order = tuple(SortKey(translator.expression(key.expr), key.order == "DESC") for key in conditions)
    counts = {name: min(int(n.lexical[:30]), _LARGEST_BIGINT) for name, n in (tree.limitoffset or {}).items()}
    undeclared, cells = tuple(translator.reader.undeclared), tuple(translator.constant_cells)
    return Query(pattern, variables, order, counts.get("limit"), counts.get("offset", 0), undeclared, cells)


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


def visible_variables(pattern: Pattern) -> tuple[Variable, ...]:
    return tuple(t for t in dict.fromkeys(algebra.in_scope(pattern)) if isinstance(t, Variable) and not t.is_hidden)


class _Translator:
    def __init__(self, reader: TermReader) -> None:
        self.reader = reader
        self.expression = ExpressionTranslator(reader, self.group).expression
        self.constant_cells: dict[tuple[int, str], None] = {}
        self._patterns = 0

    def selection(self, tree: Any) -> tuple[Pattern, tuple[Variable, ...]]:
        _refuse_unsupported(tree)
        pattern = self.group(tree.where)
        if "valuesClause" in tree:
            pattern = _join([pattern, self._values(tree.valuesClause)])
        if tree.name == "AskQuery":
            return pattern, ()
        if not tree.projection:
            return pattern, tuple(sorted(visible_variables(pattern), key=self.reader.first_seen))
        for column in tree.projection:
            if "expr" in column:
                pattern = self._extend(pattern, column.evar, column.expr)
        names = (column.evar if "expr" in column else column.var for column in tree.projection)
        return pattern, tuple(dict.fromkeys(Variable(str(name)) for name in names))

    def group(self, node: Any) -> Pattern:
        pattern, filters = self._unfiltered_group(node)
        return algebra.Filter(pattern, filters) if filters else pattern

    def _unfiltered_group(self, node: Any) -> tuple[Pattern, tuple[Expression, ...]]:
        if node.name == "SubSelect":
            if "limitoffset" in node:
                raise refusal("inner LIMIT", "LIMIT and OFFSET are not supported in a sub-SELECT")
            return algebra.Project(*self.selection(node)), ()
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
                    pattern = self._extend(pattern, part.var, part.expr)
                case "InlineData":
                    pattern = _join([pattern, self._values(part)])
                case "TriplesBlock":
                    pattern = _join([pattern, *self._triples(part)])
                case _:
                    choices = tuple(map(self.group, part.graph))
                    pattern = _join([pattern, algebra.Union(choices) if len(choices) > 1 else choices[0]])
        return pattern, tuple(filters)

    def _extend(self, pattern: Pattern, name: Any, expression: Any) -> Pattern:
        variable = self.reader.variable(name)
        if variable in algebra.in_scope(pattern):
            raise QuerySyntaxError(f"AS ?{variable.name} binds a variable that is already in use")
        return algebra.Extend(pattern, variable, self.expression(expression))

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
