"""Branches that match single facts."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

from happi_pg.errors import TooComplex
from happi_pg.planning import interrupts
from happi_pg.sparql.algebra import Triple
from happi_pg.sparql.branches import Branch
from happi_pg.sparql.contents import Contents
from happi_pg.sparql.facts import Fact
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable

MAX_BRANCHES = 256
MAX_TABLES = 4_000


def check_size(branches: Sequence[Branch]) -> None:
    tables = (len(nested.sources) + 1 for branch in branches for nested in branch.with_nested())
    if len(branches) > MAX_BRANCHES or sum(tables) > MAX_TABLES:
        raise too_many_branches()


def too_many_branches() -> TooComplex:
    return TooComplex(
        f"the query expands to more than {MAX_BRANCHES} branches or {MAX_TABLES} joined tables, which are the limits",
        hint="Each OPTIONAL, UNION, ? and * multiplies the branches. Split the query.",
    )


class Matcher:
    """With `possible_only`, facts of probability 0 are left out."""

    def __init__(self, graph: GraphSchema, contents: Contents | None = None, *, possible_only: bool) -> None:
        self.graph = graph
        self.contents = contents or Contents()
        self.possible_only = possible_only
        # Every use of the graph's table so far.
        self.facts: list[Fact] = []
        self._numbers = count(1)

    def alias(self, letter: str) -> str:
        interrupts.allow()
        number = next(self._numbers)
        if number > MAX_TABLES:
            raise too_many_branches()
        return f"{letter}{number}"

    def fresh_variable(self) -> Variable:
        return Variable(self.alias("node "))

    def triple(
        self, triple: Triple, predicates: Sequence[str] | None = None, *, even_if_impossible: bool = False
    ) -> Branch:
        """`predicates` are cells that a variable predicate is limited to."""
        allowed = [
            None if isinstance(term, Variable) else tuple(self.contents.spellings(position, term))
            for position, term in enumerate(triple)
        ]
        if predicates is not None:
            allowed[1] = tuple(predicates)
        fact = Fact(self.alias("t"), self.graph, tuple(allowed))
        self.facts.append(fact)
        pairs = list(zip(fact.cells, allowed, strict=True))
        tests = tuple(cell.is_one_of(cells) for cell, cells in pairs if cells is not None)
        branch = Branch((fact.source,), (fact,), tests, required=tuple(cell for cell, cells in pairs if cells is None))
        for term, cell in zip(triple, fact.cells, strict=True):
            if isinstance(term, Variable):
                branch = branch.bind(term, cell)
        return branch.also(fact.is_possible) if self.possible_only and not even_if_impossible else branch
