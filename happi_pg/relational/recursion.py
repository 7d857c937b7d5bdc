"""Reduces linear recursion to *reachability*: the nodes are the rows that it could give, and the arcs are its steps.

    WITH RECURSIVE w (a) AS (SELECT 1 UNION SELECT e.b FROM w JOIN e ON e.a = w.a) SELECT a FROM w

becomes

    nodes: the same query, over all rows of e
    arcs:  SELECT start, 1 UNION ALL SELECT w.a, e.b, lineage(e) FROM nodes w JOIN e ON e.a = w.a
    SELECT node, lineage FROM reached(arcs, start)

A step may read only one earlier row, so a row is there in just the worlds that have a path to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from happi_pg.planning import derivations, order_by, reachability
from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational import table_references, verbatim
from happi_pg.relational.catalog import refusal
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.structure import Body, Query, SetOperation
from happi_pg.relational.predicates import same_row
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Definition, Field, Scope

_NUMBERS = ("numeric", "real", "double precision")


def _union_of(definition: Definition) -> tuple[SetOperation, Scope]:
    written, scope = definition.query, definition.scope
    if written.tokens[-1] is not written.body:
        raise refusal("SEARCH or CYCLE", "Use UNION, which ends at a cycle by itself.")
    if table_references.is_read_twice(definition):
        raise refusal("a recursive step that reads earlier rows twice", "Follow one edge in each step.")
    body: Body = skeletons.query_of(written.body)
    while isinstance(body, Query):
        scope, body = scope.defining(body.with_queries, is_recursive=body.is_recursive), body.body
    assert isinstance(body, SetOperation)
    return body, scope


class Recursion:
    def __init__(self, definition: Definition, writer: verbatim.Writer) -> None:
        self.definition, self.aliases, self._lowered = definition, writer.aliases, writer.subplanner.lowered
        self._union, self._scope = _union_of(definition)
        self.columns = [replace(column, may_be_null=True) for column in writer.columns_of(definition)]
        # The columns by which one node differs from another.
        self._carried = [Column(c.name, "text", "text") if self._needs_text(c) else c for c in self.columns]
        self._name, self._earlier = self.aliases("_w"), self.aliases("_r")
        # What a step sees under the query's name. Its one predicate tells which branches have read it.
        self.earlier_row = Projection(Branch(where=(nodes.true(),)), self._fields(self._earlier))

    def _needs_text(self, column: Column) -> bool:
        """Equal values can lead on to different rows, as '1 mon' and '30 days' do, and some types have no equality.

        Under UNION a number stays one, since a scale that grows with each step would never end.
        """
        if column.type.startswith("record"):
            if self._union.keeps_duplicates:
                raise refusal("an anonymous record in WITH RECURSIVE with UNION ALL", "Give each field a column.")
            return False
        return not column.family and (self._union.keeps_duplicates or not column.type.startswith(_NUMBERS))

    def _fields(self, alias: str) -> list[Field]:
        carried = verbatim.fields_of(self._carried, alias)
        return [f if c is own else f.cast(c) for f, own, c in zip(carried, self._carried, self.columns, strict=True)]

    def projection(self, projections_of: Callable[[Body, Scope], list[Projection]], *, keeps_bags: bool) -> Projection:
        union, scope = self._union, self._scope
        if union.keeps_duplicates and keeps_bags:
            raise refusal("an aggregate of WITH RECURSIVE with UNION ALL", "Use UNION.")
        firsts, steps = (self._branches(projections_of(side, scope)) for side in (union.left, union.right))
        if not all(any(predicate is self.earlier_row.branch.where[0] for predicate in step.where) for step in steps):
            raise refusal(
                "a recursive step with a part that does not follow an earlier row", "Move that part before the UNION."
            )
        alias, fields = self.aliases("_t"), verbatim.fields_of(self._carried, "n")
        checksum = reachability.checksum([field.value for field in fields], nodes.table(None, self._name, "n"))
        network = reachability.Network(self._arcs(firsts, steps, fields), checksum)
        rows: Node = nodes.select(
            [*(field.value for field in self._fields("n")), nodes.column("r", "walk")],
            [
                reachability.Reached(network, nodes.constant_bytes(b""), nodes.null(), "r", checksum=checksum),
                nodes.table(None, self._name, "n"),
            ],
            [nodes.equal(nodes.column("r", "node"), nodes.column("n", "node"))],
        )
        rows = nodes.with_queries(rows, [(self._name, self._nodes(firsts, steps))])
        shown = verbatim.fields_of(self.columns, alias)
        names = [*verbatim.numbered_names(len(shown)), "walk"]
        source = (nodes.lateral if scope.levels else nodes.subquery)(rows, alias, names)
        return Projection(Branch((source,), lineage=(nodes.column(alias, "walk"),)), shown)

    def _branches(self, projections: Sequence[Projection]) -> list[Branch]:
        def value(field: Field, column: Column, carried: Column) -> Node:
            typed = field.cast(column).value
            return typed if carried is column else nodes.plain_text(nodes.call("happi._steady_text", typed))

        return [
            replace(a.branch, outputs=tuple(map(value, a.fields, self.columns, self._carried))) for a in projections
        ]

    def _nodes(self, firsts: Sequence[Branch], steps: Sequence[Branch]) -> Node:
        """Each row that some world could have, with a name in the column `node`."""
        first, step = (
            nodes.union_all([b.select(b.outputs) for b in map(self._lowered, each)]) for each in (firsts, steps)
        )
        earlier, everything = nodes.table(None, self._name, self._earlier), [nodes.verbatim("s.*")]
        closure = nodes.distinct_union(
            nodes.select(everything, [nodes.subquery(first, "s")]),
            nodes.select(everything, [earlier, nodes.lateral(step, "s")]),
        )
        columns = verbatim.numbered_names(len(self._carried))
        name = nodes.named(reachability.NodeName(tuple(nodes.column(self._earlier, each) for each in columns)), "node")
        return nodes.with_recursive(nodes.select([nodes.star(), name], [earlier]), self._name, columns, closure)

    def _arcs(self, firsts: Sequence[Branch], steps: Sequence[Branch], heads: Sequence[Field]) -> Node:
        earlier, start = Branch((nodes.table(None, self._name, self._earlier),)), nodes.constant_bytes(b"")
        branches = [replace(branch, outputs=(*branch.outputs, start)) for branch in firsts]
        branches += [replace(earlier.then(b), outputs=(*b.outputs, nodes.column(self._earlier, "node"))) for b in steps]
        branches = list(map(self._lowered, branches))
        rows = order_by.listed(Plan.of_rows(branches, self.aliases, has_indexes=False), branches)
        reached = [Field(column, derivations.term(n, "s")) for n, column in enumerate(self._carried)]
        return nodes.select(
            [derivations.term(len(heads), "s"), nodes.column("n", "node"), nodes.column("s", derivations.DERIVATION)],
            [nodes.subquery(rows, "s"), nodes.table(None, self._name, "n")],
            list(same_row(reached, heads)),
        )
