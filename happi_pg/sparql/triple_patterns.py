"""Translates a triple pattern into one use of the graph's table, whose row is a fact of the lineage.

?s :p ?s    becomes    FROM triples t WHERE t.predicate IN (each spelling of :p) AND t.object = t.subject
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from happi_pg.planning import facts, shards
from happi_pg.planning.branches import Aliases, Branch
from happi_pg.planning.subplans.subplanner import Subplanner
from happi_pg.planning.syntax import nodes, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator
from happi_pg.sparql.algebra import Triple
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.contents import Contents
from happi_pg.sparql.matches import Match
from happi_pg.sparql.schema import GraphSchema
from happi_pg.sparql.terms import Variable


class Matcher:
    """With `possible_only`, facts of probability 0 are left out, and those of probability 1 may be.

    `budget` is for expansion (see planning/subplans/subplanner.py). `aliases` and `fact_of` are those of an
    enclosing query, if there is one.
    """

    def __init__(
        self,
        graph: GraphSchema,
        contents: Contents | None = None,
        *,
        possible_only: bool,
        budget: int,
        aliases: Aliases | None = None,
        fact_of: Callable[[str], facts.Fact] | None = None,
    ) -> None:
        self.graph = graph
        self.contents = contents or Contents()
        self.possible_only = possible_only
        self.alias = aliases or Aliases()
        self.subplanner = Subplanner(self.alias, budget, keeps_sure_facts=not possible_only)
        self._fact_of = fact_of or self._fact_by_id
        # For every use of the graph's table so far: its pattern, and the predicates that it allows, or None for any.
        self._triples: dict[str, Triple] = {}
        self.predicates: list[Sequence[str] | None] = []

    def fresh_variable(self) -> Variable:
        return Variable(self.alias("node "))

    def expected_rows(self, branch: Branch) -> float:
        if any(_picks_nodes(predicate, self.graph) for predicate in branch.where):
            return 1
        sizes = (self.contents.expected_rows(self._triples[a]) if a in self._triples else 1 for a in branch.aliases)
        return min(sizes, default=1)

    def _fact_by_id(self, alias: str) -> facts.Fact:
        graph = self.graph
        raw_id = nodes.column(alias, graph.id.name)
        fact_id = raw_id if graph.id.type == "bigint" else nodes.cast(raw_id, "int8")
        if graph.sharding and self.possible_only:
            # No index can keep the ids of different shards apart. Where ids are shown, a scan has checked them.
            subject = nodes.call("coalesce", nodes.plain_text(Cell(alias, graph.subject).text), nodes.text(""))
            fact_id = nodes.call("hashtextextended", subject, fact_id)
        return facts.Fact(
            alias,
            fact_id,
            facts.probability(alias, graph.prob),
            table=graph.table,
            indexed_id=raw_id,
            dependences=facts.labelled(alias, graph.dependences),
        )

    def triple(
        self, triple: Triple, predicates: Sequence[str] | None = None, *, even_if_impossible: bool = False
    ) -> Match:
        """`predicates` are cells that a variable predicate is limited to."""
        graph, alias = self.graph, self.alias("t")
        allowed: list[Sequence[str] | None] = [
            None if isinstance(term, Variable) else self.contents.spellings(position, term)
            for position, term in enumerate(triple)
        ]
        if predicates is not None:
            allowed[1] = predicates
        self._triples[alias] = triple
        self.predicates.append(allowed[1])
        cells = [Cell(alias, column, column != graph.predicate) for column in graph.terms]
        limited = {cell: values for cell, values in zip(cells, allowed, strict=True) if values is not None}
        fact = replace(
            self._fact_of(alias), allowed={cell.column.name: frozenset(values) for cell, values in limited.items()}
        )
        match = Match(
            (shards.marked(nodes.table(graph.namespace, graph.table, alias), graph.sharding),),
            (fact,),
            tuple(cell.is_one_of(values) for cell, values in limited.items()),
            required=tuple(cell for cell in cells if cell not in limited),
            identity=tuple(cell.text for cell in cells if cell not in limited),
        )
        for term, cell in zip(triple, cells, strict=True):
            if isinstance(term, Variable):
                match = match.bind(term, cell)
        is_possible = nodes.binary(Operator.NEQ, nodes.column(alias, graph.prob.name), nodes.number(0))
        return match.also(is_possible) if self.possible_only and not even_if_impossible else match


def _picks_nodes(predicate: Node, graph: GraphSchema) -> bool:
    """Whether it allows only some constants as a subject or an object."""
    column = references.limited_to_constants(predicate)
    return column is not None and column.name in (graph.subject.name, graph.object.name)
