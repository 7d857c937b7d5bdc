"""What a graph holds just now, as far as that helps to compile one statement."""

from __future__ import annotations

from dataclasses import dataclass

from happi_pg.sparql.algebra import Triple
from happi_pg.sparql.terms import Constant, Variable, spellings

_PREDICATE = 1
_ANY_NUMBER_OF_ROWS = 10**12


@dataclass(frozen=True)
class Contents:
    # Pairs (position in the triple, cell) that no row has. One spelling makes for better plans than several.
    absent: frozenset[tuple[int, str]] = frozenset()
    # Rough numbers of rows, by predicate.
    sizes: tuple[tuple[str, int], ...] = ()

    def spellings(self, position: int, term: Constant) -> list[str]:
        return [cell for cell in spellings(term) if (position, cell) not in self.absent]

    def expected_rows(self, triple: Triple) -> int:
        if not (isinstance(triple.subject, Variable) and isinstance(triple.object, Variable)):
            return 1
        if isinstance(triple.predicate, Variable):
            return _ANY_NUMBER_OF_ROWS
        sizes = dict(self.sizes)
        return max(
            1, sum(sizes.get(cell, _ANY_NUMBER_OF_ROWS) for cell in self.spellings(_PREDICATE, triple.predicate))
        )
