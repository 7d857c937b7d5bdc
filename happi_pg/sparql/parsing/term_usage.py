"""What the translation learns of a query's terms as it meets them."""

from __future__ import annotations

from itertools import count

from happi_pg.planning.syntax import interrupts
from happi_pg.sparql.terms import Bare, Constant, Term, Variable


class TermUsage:
    """The dictionaries whose values are None are ordered sets. See `algebra.Query` for what they hold."""

    def __init__(self) -> None:
        self.undeclared: dict[Bare, None] = {}
        self.predicates: dict[Constant, None] = {}
        self.constant_cells: dict[tuple[int, str], None] = {}
        self._variable_ranks: dict[Variable, int] = {}
        self._hidden_numbers = count(1)

    def note(self, term: Term) -> None:
        interrupts.allow()
        if isinstance(term, Variable):
            self._variable_ranks.setdefault(term, len(self._variable_ranks))
        elif isinstance(term, Bare):
            self.undeclared[term] = None

    def rank(self, variable: Variable) -> int:
        """Its place in the order of first appearance, which is the order in which `*` selects."""
        return self._variable_ranks.get(variable, len(self._variable_ranks))

    def fresh_variable(self) -> Variable:
        return Variable(f"hidden {next(self._hidden_numbers)}")
