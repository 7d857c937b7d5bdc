"""A query's meaning, in the terms of the SPARQL specification's algebra."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from happi_pg.sparql.terms import Bare, Term, Variable


class Triple(NamedTuple):
    subject: Term
    predicate: Term
    object: Term


@dataclass(frozen=True)
class Bgp:
    triples: tuple[Triple, ...]


Pattern = Bgp


@dataclass(frozen=True)
class Query:
    pattern: Pattern
    variables: tuple[Variable, ...]
    undeclared: tuple[Bare, ...]
    # Pairs (position in a triple, cell) for each cell that a pattern's constant could match.
    constant_cells: tuple[tuple[int, str], ...]
