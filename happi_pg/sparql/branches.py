"""Algebra to *branches*: select-project-join queries, each row of which is one derivation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

from sqlglot import exp

from happi_pg.sparql import nodes
from happi_pg.sparql.algebra import Pattern, Triple
from happi_pg.sparql.contents import Contents
from happi_pg.sparql.facts import Cell, Fact, Group
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable


@dataclass(frozen=True)
class Branch:
    facts: tuple[Fact | Group, ...] = ()
    where: tuple[Node, ...] = ()
    bindings: Mapping[Variable, Cell] = field(default_factory=dict)
    # Cells that no comparison has yet shown to hold a term.
    unchecked: tuple[Cell, ...] = ()

    def cell(self, variable: Variable) -> Cell:
        return self.bindings[variable]

    def value(self, variable: Variable) -> Node:
        binding = self.bindings.get(variable)
        return binding.text if binding else nodes.cast(exp.Null(), "text")

    def also(self, *tests: Node) -> Branch:
        return replace(self, where=self.where + tests)

    def select(self, outputs: Sequence[Node], *, group_by: Sequence[Node] | None = None) -> Node:
        where = [*self.where, *(nodes.is_not_null(cell.raw) for cell in self.unchecked)]
        return nodes.select(outputs, [fact.source for fact in self.facts], where, group_by=group_by)


def join(branches: Sequence[Branch]) -> Branch:
    where: list[Node] = []
    bindings: dict[Variable, Cell] = {}
    compared = set()
    for branch in branches:
        where += branch.where
        for variable, cell in branch.bindings.items():
            if bindings.setdefault(variable, cell) is not cell:
                where.append(bindings[variable].equals(cell))
                compared |= {bindings[variable], cell}
    facts = tuple(fact for branch in branches for fact in branch.facts)
    unchecked = tuple(cell for branch in branches for cell in branch.unchecked if cell not in compared)
    return Branch(facts, tuple(where), bindings, unchecked)


class Planner:
    """With `possible_only`, facts of probability 0 are left out."""

    def __init__(self, graph: GraphSchema, contents: Contents | None = None, *, possible_only: bool) -> None:
        self.graph = graph
        self.contents = contents or Contents()
        self.possible_only = possible_only
        self._numbers = count(1)

    def alias(self, letter: str) -> str:
        return f"{letter}{next(self._numbers)}"

    def triple(self, triple: Triple) -> Branch:
        allowed = tuple(
            None if isinstance(term, Variable) else tuple(self.contents.spellings(position, term))
            for position, term in enumerate(triple)
        )
        fact = Fact(self.alias("t"), self.graph, allowed)
        parts = [Branch((fact,))]
        for term, cell, cells in zip(triple, fact.cells, allowed, strict=True):
            if isinstance(term, Variable):
                parts.append(Branch(bindings={term: cell}, unchecked=(cell,)))
            else:
                parts.append(Branch(where=(cell.is_one_of(cells or ()),)))
        return join(parts).also(*[fact.is_possible] * self.possible_only)

    def branches(self, pattern: Pattern) -> list[Branch]:
        return [join([self.triple(triple) for triple in pattern.triples])]
