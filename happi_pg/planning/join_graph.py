"""A join seen as parts that share variables, which is how safe_plans.py takes it apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from happi_pg.planning.branches import Branch
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef

# Named by one of its columns.
Variable = ColumnKey
# The values of the first variables determine those of the second.
Dependency = tuple[frozenset[Variable], frozenset[Variable]]


@dataclass(frozen=True, eq=False)
class Part:
    """One source with the predicates that concern it alone, or a group that stands for several."""

    branch: Branch
    columns: Mapping[Variable, ColumnRef]
    # Sets of variables in which no two rows agree.
    keys: Sequence[frozenset[Variable]]
    aliases: frozenset[str]
    is_private: bool = True
    # Those of the parts that went into it.
    dependencies: Sequence[Dependency] = ()

    @property
    def all_dependencies(self) -> list[Dependency]:
        own = frozenset(self.columns)
        return [*((key, own) for key in self.keys), *self.dependencies]


@dataclass(frozen=True, eq=False)
class Pending:
    """A predicate on several parts that is no plain equality."""

    node: Node
    variables: frozenset[Variable]
    aliases: frozenset[str]


def determined(variables: Iterable[Variable], parts: Iterable[Part]) -> set[Variable]:
    known = set(variables)
    waiting = [pair for part in parts for pair in part.all_dependencies]
    while gained := [found for key, found in waiting if key <= known and not found <= known]:
        known.update(*gained)
    return known


class Join:
    def __init__(self, branch: Branch) -> None:
        self._leaders: dict[ColumnKey, ColumnKey] = {}
        self._cells: dict[ColumnKey, ColumnRef] = {}
        self.outputs: list[Node] = list(branch.outputs)
        local: dict[str, list[Node]] = {nodes.alias_of(source): [] for source in branch.sources}
        general, constant = [], []
        for predicate in branch.predicates:
            columns = references.columns_in(predicate)
            aliases = frozenset(alias for alias, _ in columns if alias in local)
            if len(aliases) > 1 and (pair := equated(predicate)):
                self._cells.update(columns)
                self._leaders[self.variable(pair[1])] = self.variable(pair[0])
            elif len(aliases) > 1:
                general.append((predicate, aliases))
            else:
                local[next(iter(aliases or local))].append(predicate)
                constant += _fixed_column(predicate)
        self._own = local.keys()
        self.predicates = [Pending(predicate, self._variables_of(predicate), aliases) for predicate, aliases in general]
        # Variables that an answer shows as they are, and those from which it computes something.
        self.shown = {v for node in self.outputs if references.plain_column(node) for v in self._variables_of(node)}
        self.computed_from = {
            v for node in self.outputs if not references.plain_column(node) for v in self._variables_of(node)
        }
        self.fixed = set(map(self.variable, constant))
        self.parts = [self._leaf(source, branch, local[nodes.alias_of(source)]) for source in branch.sources]
        # Variables with one value within an answer. One that is computed from must be grouped away at the end.
        self.selected = determined(self.shown | self.fixed, self.parts)

    @staticmethod
    def can_hold(branch: Branch) -> bool:
        return not any(map(_may_refer_to_others, branch.sources))

    @property
    def columns(self) -> list[ColumnKey]:
        """Those that anything but a predicate on their own table uses."""
        return list(self._cells)

    def variable(self, column: ColumnKey) -> Variable:
        while self._leaders.get(column, column) != column:
            column = self._leaders[column]
        return column

    def _variables_of(self, node: Node) -> frozenset[Variable]:
        columns = {key: cell for key, cell in references.columns_in(node).items() if key[0] in self._own}
        self._cells.update(columns)
        return frozenset(map(self.variable, columns))

    def _leaf(self, source: Node, branch: Branch, predicates: list[Node]) -> Part:
        alias = nodes.alias_of(source)
        columns: dict[Variable, ColumnRef] = {}
        for key, cell in self._cells.items():
            if key[0] == alias and columns.setdefault(self.variable(key), cell) is not cell:
                predicates.append(references.same_value(columns[self.variable(key)], cell))
        facts = tuple(fact for fact in branch.facts if fact.alias == alias)
        keys = [frozenset(self.variable((alias, name)) for name in key) for key in nodes.keys_of(source)]
        is_private = not any(a.may_be(b) or a.ties_to(b) for a in facts for b in branch.facts if b is not a)
        return Part(Branch((source,), facts, tuple(predicates)), columns, keys, frozenset({alias}), is_private)

    def may_be_grouped(self, variable: Variable) -> bool:
        """Equal values that differ, as 1.0 and 1.00 do, could tell on their group in an expression."""
        is_used = variable in self.computed_from or any(
            variable in predicate.variables for predicate in self.predicates
        )
        return variable not in self._cells or not is_used or bool(nodes.description(self._cells[variable]).family)

    def parts_needing(self, variable: Variable) -> list[Part]:
        """The parts that must be joined before the variable can go."""
        if variable in self.computed_from:
            return list(self.parts)
        aliases = frozenset().union(
            *(predicate.aliases for predicate in self.predicates if variable in predicate.variables)
        )
        return [part for part in self.parts if variable in part.columns or part.aliases & aliases]

    def within(self, parts: Sequence[Part], node: Node) -> Node:
        """The node in terms of the parts' columns."""
        places = {}
        for key, cell in references.columns_in(node).items():
            for part in parts:
                if key[0] in part.aliases and part.branch.aliases != {key[0]}:
                    found, wanted = part.columns[self.variable(key)], nodes.description(cell)
                    is_same = wanted.is_recast or wanted.type == nodes.description(found).type
                    places[key] = found if is_same else nodes.cast(found, wanted.type)
        return references.substitute(node, places)

    def joined(self, parts: Sequence[Part], predicates: Iterable[Pending]) -> Branch:
        joined = Branch()
        first: dict[Variable, ColumnRef] = {}
        waiting = list(parts)
        while waiting:
            place = 0
            if len(parts) > nodes.MOST_PLANNED_TOGETHER:
                # The order written then matters, so each part should share a variable with an earlier one.
                place = next((n for n, part in enumerate(waiting) if first.keys() & part.columns.keys()), 0)
            part = waiting.pop(place)
            links = [references.same_value(first[v], cell) for v, cell in part.columns.items() if v in first]
            joined = joined.then(part.branch).also(*links)
            first = {**part.columns, **first}
        return joined.also(*(self.within(parts, predicate.node) for predicate in predicates))

    def compute_outputs(self, cells: Sequence[Node]) -> list[Variable]:
        """Takes the columns of the last group as the outputs."""
        self.outputs, self.computed_from = list(cells), set()
        variables = [key for cell in cells for key in references.columns_in(cell)]
        self.shown = self.selected = set(variables)
        return variables

    def replace(self, parts: Sequence[Part], predicates: Sequence[Pending], group: Part) -> None:
        self.parts = [*(part for part in self.parts if part not in parts), group]
        self.predicates = [predicate for predicate in self.predicates if predicate not in predicates]

    def branch(self) -> Branch:
        outputs = tuple(self.within(self.parts, output) for output in self.outputs)
        return Branch(outputs=outputs).then(self.joined(self.parts, self.predicates))


def _may_refer_to_others(source: Node) -> bool:
    return isinstance(source, tree.LeftJoin) or (isinstance(source, tree.Subquery) and source.is_lateral)


def equated(predicate: Node) -> tuple[ColumnKey, ColumnKey] | None:
    sides = references.sides_of_equality(predicate)
    if not sides:
        return None
    left, right = map(references.plain_column, sides)
    family = left and nodes.description(left).family
    if left and right and family and family == nodes.description(right).family:
        return references.key_of(left), references.key_of(right)
    return None


def _fixed_column(predicate: Node) -> list[ColumnKey]:
    pair = references.equated_literal(predicate)
    return [references.key_of(pair[0])] if pair and nodes.description(pair[0]).family else []
