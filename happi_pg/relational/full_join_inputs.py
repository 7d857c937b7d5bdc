"""Simplifies the anti-join of a full join whose left side is itself a full join.

A full join preserves its inputs: each of their rows is in its result, in every world that has the row. So in

    r FULL JOIN s ON … FULL JOIN t ON t.a = s.a

a row of t is unmatched where `NOT EXISTS (SELECT FROM s WHERE t.a = s.a)`, whatever r holds. Negating the first
join's own lineage instead would double its size with each further join.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg.planning import derivations
from happi_pg.planning.branches import Branch
from happi_pg.planning.subplans.operators import OuterJoin, Union, visible_aliases
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Node
from happi_pg.relational import verbatim


class Input(NamedTuple):
    branch: Branch
    # The columns of the full join that it fills, with its own values for them.
    values: Mapping[ColumnKey, Node]


class FullJoinInputs:
    def __init__(self, writer: verbatim.Writer) -> None:
        self._writer = writer
        self._by_alias: dict[str, Sequence[Input]] = {}
        self._unions: dict[tuple[tuple[int, tuple[Node, ...]], ...], Union] = {}

    def note(self, alias: str, inputs: Sequence[Input]) -> None:
        self._by_alias[alias] = inputs

    def inputs_of(self, branch: Branch) -> Sequence[Input]:
        """Empty unless the branch is a full join, and has all of its rows."""
        if branch.where or branch.conditions or not branch.sources:
            return []
        first, *others = branch.sources
        has_all_rows = all(isinstance(source, OuterJoin | tree.LeftJoin) for source in others)
        return self._by_alias.get(nodes.alias_of(first), []) if has_all_rows else []

    def match(self, left: Branch, on: Branch) -> Branch:
        """A branch that has a row just where `left` has one that passes `on`."""
        aliases = visible_aliases(left.sources)
        used = [key for key in on.columns if key[0] in aliases]
        sides = (side for predicate in on.where for side in references.sides_of_equality(predicate) or ())
        rejects_null = any(isinstance(side, ColumnRef) and references.key_of(side) in used for side in sides)
        involved = [each for each in self.inputs_of(left) if any(key in each.values for key in used)]
        if not (rejects_null and involved and all(key in each.values for each in involved for key in used)):
            return left.then(on)
        rows = self._united(involved, used)
        values = dict(zip(used, rows.outputs, strict=True))
        return rows.then(on.mapped(lambda node: references.substitute(node, values)))

    def _united(self, inputs: Sequence[Input], columns: Sequence[ColumnKey]) -> Branch:
        """The rows of all the inputs, with the columns as outputs. Several fill only the columns of USING.

        Each union is that of the previous join and one more input, which keeps the text linear.
        """
        *earlier, last = inputs
        own = replace(last.branch, outputs=tuple(last.values[column] for column in columns))
        if not earlier:
            return own
        key = tuple((id(each.branch), tuple(each.values[column] for column in columns)) for each in inputs)
        places = range(len(columns))
        if key not in self._unions:
            self._unions[key] = Union((self._united(earlier, columns), own), frozenset(places), keeps_bags=False)
        alias = self._writer.aliases("_u")
        scan = self._writer.subplanner.scan(self._unions[key], alias)
        return replace(scan, outputs=tuple(derivations.term(place, alias) for place in places))
