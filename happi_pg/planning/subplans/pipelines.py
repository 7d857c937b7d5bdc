"""A relation that is built in stages, each of them a subquery of the next."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from happi_pg.planning.branches import Branch
from happi_pg.planning.subplans.operators import nodes_of
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Node

# PostgreSQL copies a subquery once for each level above it, so planning takes memory in the square of the depth.
_MOST_NESTED_STAGES = 8


class _Segment(NamedTuple):
    """Some stages that are set apart as a WITH query."""

    name: str
    query: Node
    # How many columns the pipeline had numbered by its end.
    column_count: int


class Pipeline:
    """Callers go on using the columns' original names, and `at` finds them in the current stage.

    Every stage has the same alias and passes on the last one's columns with a star. So a computed column stays valid,
    and the text grows linearly.
    """

    def __init__(self, alias: str) -> None:
        self.alias = alias
        self.has_stages = False
        self._stage = Branch()
        self._places: dict[ColumnKey, Node] = {}
        # Columns of the current stage's own sources, which the next stage must be given.
        self._new_columns: dict[ColumnKey, ColumnRef] = {}
        self._column_count = 0
        self._row_number: Node | None = None
        self._segments: list[_Segment] = []
        self._depth = 0

    def finished(self, rest: Branch) -> Branch:
        """Its rows, with the facts, predicates and outputs of a branch that has no sources."""
        rest = rest.mapped(self.at)
        whole = replace(self._stage.then(rest), outputs=rest.outputs)
        if not self._segments:
            return whole
        definitions: list[tuple[str, Node]] = []
        used = self._own_columns(nodes_of(whole))
        for name, query, column_count in reversed(self._segments):
            used = {number for number in used if number <= column_count}
            columns = [nodes.column(self.alias, f"c{number}") for number in sorted(used)]
            definitions.insert(0, (name, tree.Materialized(nodes.select(columns, [nodes.subquery(query, self.alias)]))))
            used |= self._own_columns([query])
        last, *others = whole.sources
        query = nodes.with_queries(nodes.select([nodes.star()], [last]), definitions)
        return replace(whole, sources=(nodes.lateral(query, self.alias), *others))

    def _own_columns(self, parts: Iterable[Node]) -> set[int]:
        keys = (key for part in parts for key in references.columns_in(part))
        return {int(name.removeprefix("c")) for alias, name in keys if alias == self.alias}

    def at(self, node: Node) -> Node:
        return references.substitute(node, self._places)

    def join(self, source: Node, columns: Mapping[ColumnKey, ColumnRef]) -> None:
        """`columns` are those of the source that will be used, by their original names."""
        self._stage = self._stage.then(Branch((self.at(source),)))
        self._places.update(columns)
        self._new_columns.update(columns)
        self._row_number = None

    def left_join(self, source: Node, guards: Sequence[Node], columns: Mapping[ColumnKey, ColumnRef]) -> None:
        """Joins a lateral subquery to the rows that pass the guards.

        Without statistics PostgreSQL expects several matches for each row. After twenty joins it would expect 10¹⁸
        rows, and spend minutes on JIT.
        """
        self.join(nodes.left_join(source, nodes.with_estimate_cut(nodes.all_of(guards))), columns)

    def filter(self, predicate: Node) -> None:
        self._stage = self._stage.also(self.at(predicate))

    def filter_keeping_estimate(self, predicate: Node) -> None:
        self.filter(nodes.with_estimate_kept(predicate))

    def filter_halving_estimate(self, predicate: Node) -> None:
        """Makes up for a join that doubled the rows. PostgreSQL takes COALESCE to be true half the time."""
        self.filter(nodes.call("coalesce", predicate, nodes.false()))

    def compute(self, *values: Node) -> list[Node]:
        """Ends the stage, and returns a column of the next for each value."""
        outputs = [nodes.verbatim(nodes.name(self.alias), ".*")] if self.has_stages else []
        computed: list[Node] = [self._output(self.at(value), outputs) for value in values]
        self._places.update({key: self._output(column, outputs) for key, column in self._new_columns.items()})
        self._start_stage(self._stage.select(outputs))
        return computed

    def row_number(self) -> Node:
        """A column in which no two of the present rows agree."""
        if self._row_number is None:
            self.compute_and_number()
        assert self._row_number
        return self._row_number

    def compute_and_number(self, *values: Node) -> list[Node]:
        """As `compute`, and spares `row_number` a stage of its own."""
        *computed, self._row_number = self.compute(*values, nodes.window(nodes.call("row_number")))
        return computed

    def remove_repeats(self, columns: Mapping[ColumnKey, ColumnRef], value: Node) -> Node:
        """Ends the stage with the distinct rows of just some columns and a value, and returns the value's column."""
        outputs: list[Node] = []
        computed = self._output(self.at(value), outputs)
        self._places = {key: self._output(self.at(column), outputs) for key, column in columns.items()}
        self._start_stage(self._stage.select(outputs, group_by=[nodes.number(n + 1) for n in range(len(outputs))]))
        self._row_number = None
        return computed

    @contextmanager
    def excursion(self) -> Iterator[Node]:
        """For joins after which the caller folds the rows back to one for each value of the yielded row number."""
        number = self.row_number()
        places = dict(self._places)
        yield number
        self._places, self._row_number = places, number

    def _output(self, value: Node, outputs: list[Node]) -> ColumnRef:
        self._column_count += 1
        name = f"c{self._column_count}"
        outputs.append(nodes.named(value, name))
        if isinstance(value, ColumnRef) and value.description:
            return nodes.described(self.alias, replace(value.description, name=name, may_be_null=True))
        return nodes.column(self.alias, name)

    def _start_stage(self, query: Node) -> None:
        # Lateral, since it may refer to an enclosing query, into whose FROM a later pass may move it.
        source: Node = nodes.lateral(query, self.alias)
        self._depth += 1
        if self._depth == _MOST_NESTED_STAGES:
            self._segments.append(_Segment(f"{self.alias}_{len(self._segments) + 1}", query, self._column_count))
            source, self._depth = nodes.table(None, self._segments[-1].name, self.alias), 0
        self._stage = Branch((source,))
        self._new_columns, self.has_stages = {}, True
