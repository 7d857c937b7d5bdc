"""Algebra to *branches*: select-project-join queries, each row of which is one derivation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from sqlglot import exp

from happi_pg.sparql import nodes
from happi_pg.sparql.algebra import Pattern
from happi_pg.sparql.facts import Cell, Fact
from happi_pg.sparql.nodes import Node
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable, spellings


@dataclass(frozen=True)
class Branch:
    facts: tuple[Fact, ...] = ()
    where: tuple[Node, ...] = ()
    bindings: Mapping[Variable, Cell] = field(default_factory=dict)

    def value(self, variable: Variable) -> Node:
        binding = self.bindings.get(variable)
        return binding.text if binding else nodes.cast(exp.Null(), "text")

    def select(self, outputs: Sequence[Node], also: Sequence[Node] = ()) -> Node:
        return nodes.select(outputs, [fact.source for fact in self.facts], [*self.where, *also])


class Planner:
    """With `possible_only`, facts of probability 0 are left out."""

    def __init__(self, graph: GraphSchema, *, possible_only: bool) -> None:
        self.graph = graph
        self.possible_only = possible_only
        self._numbers = count(1)

    def branches(self, pattern: Pattern) -> list[Branch]:
        facts, where = [], []
        bindings: dict[Variable, Cell] = {}
        joined = set()
        for triple in pattern.triples:
            allowed = tuple(None if isinstance(term, Variable) else frozenset(spellings(term)) for term in triple)
            fact = Fact(f"t{next(self._numbers)}", self.graph, allowed)
            facts.append(fact)
            for term, cell in zip(triple, fact.cells, strict=True):
                if not isinstance(term, Variable):
                    where.append(cell.is_one_of(spellings(term)))
                elif term in bindings:
                    where.append(bindings[term].equals(cell))
                    joined.add(term)
                else:
                    bindings[term] = cell
        where += [nodes.is_not_null(cell.raw) for term, cell in bindings.items() if term not in joined]
        if self.possible_only:
            where += [fact.is_possible for fact in facts]
        return [Branch(tuple(facts), tuple(where), bindings)]
