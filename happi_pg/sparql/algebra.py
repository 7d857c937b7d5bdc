"""A query's meaning, in the terms of the SPARQL specification's algebra."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from happi_pg.sparql.terms import Bare, Constant, Term, Variable


class Triple(NamedTuple):
    subject: Term
    predicate: Term
    object: Term


@dataclass(frozen=True)
class Step:
    """One fact with one of these predicates or, when negated, with any other."""

    predicates: tuple[Constant, ...]
    negated: bool = False


@dataclass(frozen=True)
class Inverse:
    path: Path


@dataclass(frozen=True)
class SequencePath:
    paths: tuple[Path, ...]


@dataclass(frozen=True)
class AlternativePath:
    paths: tuple[Path, ...]


@dataclass(frozen=True)
class ZeroOrOne:
    path: Path


@dataclass(frozen=True)
class OneOrMore:
    path: Path


Path = Step | Inverse | SequencePath | AlternativePath | ZeroOrOne | OneOrMore


@dataclass(frozen=True)
class Call:
    """An operator by its symbol, a built-in function by its name in capitals, or CAST with a datatype."""

    name: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Exists:
    pattern: Pattern


Expression = Term | Call | Exists


@dataclass(frozen=True)
class Bgp:
    triples: tuple[Triple, ...]


@dataclass(frozen=True)
class PathPattern:
    subject: Term
    path: Path
    object: Term


@dataclass(frozen=True)
class Values:
    variables: tuple[Variable, ...]
    rows: tuple[tuple[Constant | None, ...], ...]


@dataclass(frozen=True)
class Join:
    patterns: tuple[Pattern, ...]


@dataclass(frozen=True)
class Union:
    patterns: tuple[Pattern, ...]


@dataclass(frozen=True)
class LeftJoin:
    left: Pattern
    right: Pattern
    filters: tuple[Expression, ...]


@dataclass(frozen=True)
class Minus:
    left: Pattern
    right: Pattern


@dataclass(frozen=True)
class Filter:
    pattern: Pattern
    filters: tuple[Expression, ...]


@dataclass(frozen=True)
class Extend:
    pattern: Pattern
    variable: Variable
    expression: Expression


@dataclass(frozen=True)
class Project:
    pattern: Pattern
    variables: tuple[Variable, ...]
    is_distinct: bool = False


class Aggregation(NamedTuple):
    # In capitals.
    name: str
    # None for a star.
    argument: Expression | None
    is_distinct: bool
    # The number that it is compared with, if nothing else is done with it.
    limit: str | None = None
    separator: str = " "


@dataclass(frozen=True)
class Group:
    pattern: Pattern
    # None without GROUP BY.
    keys: tuple[Variable, ...] | None
    aggregations: tuple[tuple[Variable, Aggregation], ...]


Pattern = Bgp | PathPattern | Values | Join | Union | LeftJoin | Minus | Filter | Extend | Project | Group


class SortKey(NamedTuple):
    expression: Expression
    descending: bool


@dataclass(frozen=True)
class Query:
    pattern: Pattern
    variables: tuple[Variable, ...]
    order: tuple[SortKey, ...]
    limit: int | None
    offset: int
    undeclared: tuple[Bare, ...]
    # Pairs (position in a triple, cell) for each cell that a pattern's constant could match.
    constant_cells: tuple[tuple[int, str], ...]
    # Those of its triples and of its paths.
    predicates: tuple[Constant, ...]
    # The variables that it uses where nothing binds them.
    unbound: tuple[Variable, ...]

    @property
    def has_limit_or_offset(self) -> bool:
        return self.limit is not None or self.offset > 0


def in_scope(pattern: Pattern) -> Iterator[Term]:
    """The terms of a pattern that are visible from outside it, of which the variables are what `*` selects."""
    # A stack in place of recursion, in which each term would pass through a generator for every level above it.
    pending: list[Pattern | Variable] = [pattern]
    while pending:
        match pending.pop():
            case Variable() as variable:
                yield variable
            case Bgp(triples):
                for triple in triples:
                    yield from triple
            case PathPattern(subject, _, object_):
                yield from (subject, object_)
            case Values(variables, _) | Project(_, variables):
                yield from variables
            case Group(_, keys, _):
                yield from keys or ()
            case Join(patterns) | Union(patterns):
                pending += reversed(patterns)
            case LeftJoin(left, right, _):
                pending += (right, left)
            case Minus(inner, _) | Filter(inner, _):
                pending.append(inner)
            case Extend(inner, variable, _):
                pending += (variable, inner)


def variables_in(expression: Expression) -> Iterator[Variable]:
    """Those outside any EXISTS."""
    pending = [expression]
    while pending:
        part = pending.pop()
        if isinstance(part, Call):
            pending += reversed(part.arguments)
        elif isinstance(part, Variable):
            yield part


def visible_variables(pattern: Pattern) -> tuple[Variable, ...]:
    return tuple(t for t in dict.fromkeys(in_scope(pattern)) if isinstance(t, Variable) and not t.is_hidden)
