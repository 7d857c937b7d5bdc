"""Lists the derivations of conditions by joins, which PostgreSQL can hash.

A subquery that runs once for each row is quadratic where no index serves it. So the rows are numbered,
joined to the condition's rows, and folded back to one row for each number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from happi_pg.planning import derivations
from happi_pg.planning.branches import Aliases, Branch, Condition
from happi_pg.planning.writing import nodes, references
from happi_pg.planning.writing.nodes import Node
from happi_pg.planning.writing.references import ColumnKey


@dataclass(frozen=True)
class _Rows:
    source: Branch
    # Where each column that is still needed is now.
    places: Mapping[ColumnKey, Node]

    def at(self, node: Node) -> Node:
        return references.substitute(node, self.places)

    def nested(self, alias: str, carried: Sequence[ColumnKey], **more: Node) -> tuple[Node, dict[ColumnKey, Node]]:
        """A query with the columns to carry on and some more, and where they all are within `alias`."""
        names = {key: f"c{number}" for number, key in enumerate(carried, 1)}
        outputs = [nodes.named(self.at(nodes.column(*key)), name) for key, name in names.items()]
        outputs += [nodes.named(node, name) for name, node in more.items()]
        return self.source.select(outputs), {key: nodes.column(alias, name) for key, name in names.items()}


def join_conditions(branch: Branch, aliases: Aliases) -> Branch:
    if not any(_gains(inner) for condition in branch.conditions for inner in condition.branches):
        return branch
    rows = _Rows(Branch(branch.sources, where=branch.tests), {})
    rows, conditions = _list_conditions(rows, branch.conditions, _needed(branch), None, aliases)
    rest = Branch(facts=branch.facts, conditions=conditions, walks=branch.walks, outputs=branch.outputs)
    return rest.mapped(rows.at).then(rows.source)


def _gains(inner: Branch) -> bool:
    """Whether it is tied to the enclosing rows by an equality, which a join can hash."""
    for test in inner.tests:
        if isinstance(test, exp.EQ):
            sides = [{alias for alias, _ in references.columns_in(side)} for side in (test.this, test.expression)]
            if any(own and own <= inner.aliases and other - inner.aliases for own, other in (sides, sides[::-1])):
                return True
    return any(_gains(nested) for condition in inner.conditions for nested in condition.branches)


def _needed(branch: Branch) -> list[ColumnKey]:
    """Its own columns that anything but its own join refers to."""
    found: dict[ColumnKey, Node] = {}

    def note(node: Node) -> Node:
        found.update(references.columns_in(node))
        return node

    replace(branch, sources=(), where=()).mapped(note)
    return [key for key in found if key[0] in branch.aliases]


def _list_conditions(
    rows: _Rows, conditions: Sequence[Condition], carried: list[ColumnKey], guard: Node | None, aliases: Aliases
) -> tuple[_Rows, tuple[Condition, ...]]:
    rewritten = []
    for condition in conditions:
        kept, listed = [], []
        for inner in condition.branches:
            if _gains(inner):
                rows, column = _list(rows, inner.also(guard) if guard else inner, carried, aliases)
                carried = [*carried, column]
                listed.append(nodes.column(*column))
            else:
                kept.append(inner)
        rewritten.append(Condition(condition.negated, tuple(kept), tuple(listed)))
    return rows, tuple(rewritten)


def _list(rows: _Rows, inner: Branch, carried: list[ColumnKey], aliases: Aliases) -> tuple[_Rows, ColumnKey]:
    """The same rows, and a new column with the packed derivations of `inner` for each."""
    left, right, folded = aliases("_n"), aliases("_m"), aliases("_f")
    numbered, places = rows.nested(left, carried, n=nodes.window(nodes.call("row_number")))
    matches = Branch(inner.sources, where=inner.tests).mapped(lambda node: references.substitute(node, places))
    matched, own_places = _Rows(matches, {}).nested(right, _needed(inner), found=exp.true())
    sources = nodes.subquery(numbered, left), nodes.left_join(nodes.lateral(matched, right), exp.true())
    number, found = nodes.column(left, "n"), nodes.column(right, "found")

    both = [*carried, *own_places, (left, "n"), (right, "found")]
    rows = _Rows(Branch(sources), places | own_places)
    rows, conditions = _list_conditions(rows, inner.conditions, both, found, aliases)
    packed = nodes.case((found, derivations.packed(replace(inner, conditions=conditions))))
    query, places = rows.nested(
        folded,
        carried,
        listed=rows.at(nodes.window(derivations.collected(packed), number)),
        place=rows.at(nodes.window(nodes.call("row_number"), number)),
    )
    is_first = nodes.equal(nodes.column(folded, "place"), nodes.number(1))
    return _Rows(Branch((nodes.subquery(query, folded),), where=(is_first,)), places), (folded, "listed")
