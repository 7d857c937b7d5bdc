"""Branches with SPARQL's variables bound to their columns.

Within a branch each variable is plainly bound or not, so its joins are equalities that an index can serve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.syntax import nodes, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.terms import Constant, Variable, spellings


@dataclass(frozen=True)
class Made:
    """A term that is not simply a cell of the graph's table.

    One that the query makes can match a cell in several spellings, as a constant in a pattern does. One that comes
    out of a subplan may be a stored cell after all, which matches only itself.
    """

    text: Node
    may_be_null: bool = False
    known_spellings: Node | None = None
    # Its value as a numeric, where it is sure to be a number.
    number: Node | None = None
    # Its text in the rows where it is a stored cell, and NULL in the others.
    stored: Node | None = None
    # Its value as a boolean, where it is sure to be one.
    truth: Node | None = None

    @property
    def is_stored(self) -> bool:
        """Whether it is a stored cell wherever it is bound."""
        return self.stored == self.text

    @property
    def spellings(self) -> Node:
        if self.is_stored:
            return nodes.array([self.text], "text")
        made = self.known_spellings or nodes.call("happi._spellings", self.text)
        if not self.stored:
            return made
        return nodes.case((nodes.is_null(self.stored), made), otherwise=nodes.array([self.stored], "text"))

    def matches(self, cell: Node) -> Node:
        return nodes.equal(cell, self.text if self.is_stored else nodes.call("ANY", self.spellings))


def spellings_array(term: Constant) -> Node:
    return nodes.array(map(nodes.text, spellings(term)), "text")


def made_of(term: Constant) -> Made:
    return Made(nodes.text_value(spellings(term)[0]), known_spellings=spellings_array(term))


Binding = Cell | Made
Bindings = Mapping[Variable, Binding]


def may_be_unbound(binding: Binding | None) -> bool:
    return binding is None or (isinstance(binding, Made) and binding.may_be_null)


def stored_text(binding: Binding) -> Node | None:
    return binding.text if isinstance(binding, Cell) else binding.stored


def first_of(*texts: Node | None) -> Node:
    """The first that is not NULL."""
    first, *others = dict.fromkeys(filter(None, texts))
    return nodes.call("coalesce", first, *others) if others else first


@dataclass(frozen=True)
class Match(Branch):
    bindings: Bindings = field(default_factory=dict)
    # Cells that must hold a term, and those that a comparison already shows to hold one.
    required: tuple[Cell, ...] = ()
    compared: frozenset[Cell] = frozenset()
    # Texts in which two derivations agree if they are of one solution, as those from two rows with one triple are.
    identity: tuple[Node, ...] = ()

    @property
    def predicates(self) -> tuple[Node, ...]:
        return *self.where, *(nodes.is_not_null(cell.raw) for cell in self.required if cell not in self.compared)

    def cell(self, variable: Variable) -> Cell:
        binding = self.bindings[variable]
        assert isinstance(binding, Cell)
        return binding

    def value(self, variable: Variable) -> Node:
        binding = self.bindings.get(variable)
        return binding.text if binding else nodes.cast(nodes.null(), "text")

    def then(self, other: Match) -> Match:
        """Adds a match that was made with this one's bindings in view."""
        required, compared = self.required + other.required, self.compared | other.compared
        joined = replace(super().then(other), bindings=other.bindings, identity=self.identity + other.identity)
        return replace(joined, required=required, compared=compared)

    def bind(self, variable: Variable, binding: Binding) -> Match:
        """Binds a variable or, if it is bound, requires the two terms to be compatible."""
        known = self.bindings.get(variable)
        if known is None or known is binding:
            return replace(self, bindings={**self.bindings, variable: binding})
        predicate, merged = compatible(known, binding)
        compared = self.compared
        if isinstance(known, Cell) and isinstance(binding, Cell):
            compared |= {known, binding}
        return replace(
            self, where=(*self.where, predicate), bindings={**self.bindings, variable: merged}, compared=compared
        )

    def linked_to(self, outer: Bindings) -> Match:
        """The same rows, as far as they are compatible with the outer bindings, which it gains."""
        linked = replace(self, bindings=outer)
        for variable, binding in self.bindings.items():
            linked = linked.bind(variable, binding)
        return linked

    def label(self, number: int, shared: Sequence[Node] = ()) -> Node:
        """A hash that tells apart the solutions which agree in `shared`. `number` is the match's among its union."""
        label = nodes.cast(nodes.number(number), "int8")
        for text in (text for text in self.identity if text not in shared):
            shown = nodes.call("quote_nullable", text) if references.may_be_null(text) else text
            label = nodes.call("hashtextextended", nodes.plain_text(shown), label)
        return label

    def giving(self, outputs: Sequence[Node]) -> Branch:
        return Branch(self.sources, self.facts, self.predicates, self.conditions, self.lineage, tuple(outputs))


def compatible(first: Binding, second: Binding) -> tuple[Node, Binding]:
    """The predicate that two bindings agree, and the binding that they then share: a stored cell if either is one."""
    if isinstance(first, Cell):
        if isinstance(second, Cell):
            return first.equals(second), first if first.is_node or not second.is_node else second
        same = second.matches(first.text)
        return nodes.any_of([same, nodes.is_null(second.text)]) if second.may_be_null else same, first
    if isinstance(second, Cell):
        return compatible(second, first)
    unbound = [nodes.is_null(made.text) for made in (first, second) if made.may_be_null]
    predicate = nodes.any_of([first.matches(second.text), second.matches(first.text), *unbound])
    if not first.may_be_null and (first.is_stored or not second.stored):
        return predicate, first
    stored = first_of(first.stored, second.stored) if first.stored or second.stored else None
    text = first_of(first.stored, second.stored, first.text, second.text)
    return predicate, Made(text, first.may_be_null and second.may_be_null, stored=stored)


def join(branches: Sequence[Match]) -> Match:
    joined = Match()
    waiting = list(branches)
    while waiting:
        place = 0
        if len(branches) > nodes.MOST_PLANNED_TOGETHER:
            # The order written then matters, so each branch should share a variable with an earlier one.
            place = next((n for n, b in enumerate(waiting) if not joined.bindings.keys().isdisjoint(b.bindings)), 0)
        branch = waiting.pop(place)
        joined = joined.then(branch.linked_to(joined.bindings))
    return joined
