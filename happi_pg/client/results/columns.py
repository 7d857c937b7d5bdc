"""A result's values, column by column."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from happi_pg import naming
from happi_pg.engine.quoting import identifier
from happi_pg.planning.columns import unsized


@dataclass
class Column:
    name: str
    # As SQL writes it.
    type: str
    # Probabilities are packed, to take a quarter of the memory.
    values: list[Any] | array[float]

    @property
    def unsized_type(self) -> str:
        return unsized(self.type)


def declarable(type_name: str) -> str:
    """In a cast or a declaration, a bare `character` or `bit` would mean a length of 1."""
    return re.sub(
        r"^(character|bit)(?=\[\]$|$)", lambda bare: "bpchar" if bare[1] == "character" else '"bit"', type_name
    )


def definition_list(types: Mapping[str, str]) -> str:
    """The columns with their types, as jsonb_to_record needs them."""
    return ", ".join(f"{identifier(name)} {declarable(type_name)}" for name, type_name in types.items())


def with_probabilities(
    names: Sequence[str], types: Sequence[str], values: Sequence[list[Any]], probabilities: Sequence[array[float]]
) -> list[Column]:
    """The query's own columns, and then `prob` and its two bounds."""
    own = map(Column, naming.beside_probabilities(names), types, values)
    pairs = zip(naming.PROBABILITY_COLUMNS, probabilities, strict=True)
    return [*own, *(Column(name, "double precision", probs) for name, probs in pairs)]


def of_answers(
    names: Sequence[str], types: Sequence[str], answers: Iterable[tuple[Sequence[Any], Sequence[float]]]
) -> list[Column]:
    """Each answer is its values, and its probability with its bounds."""
    values: list[list[Any]] = [[] for _ in names]
    probs, lows, highs = array("d"), array("d"), array("d")
    for cells, (prob, low, high) in answers:
        for column, cell in zip(values, cells, strict=True):
            column.append(cell)
        probs.append(prob)
        lows.append(low)
        highs.append(high)
    return with_probabilities(names, types, values, [probs, lows, highs])
