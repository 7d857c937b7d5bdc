"""What the library's queries return."""

from __future__ import annotations

import functools
import html
from collections import namedtuple
from collections.abc import Iterator, Sequence
from typing import Any

from happi_pg.client import plain_text
from happi_pg.client.results import frames
from happi_pg.client.results.columns import Column

_ROWS_SHOWN, _CHARACTERS_SHOWN = 20, 60


class Row(tuple[Any, ...]):
    """The base of every result's named tuples."""

    __slots__ = ()
    _columns: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_row, (self._columns, tuple(self))


@functools.lru_cache(maxsize=256)
def _row_class(columns: tuple[str, ...]) -> Any:
    """A name that Python does not allow in a named tuple, such as `from`, becomes its position, as in `_1`."""
    return type("Row", (namedtuple("Row", columns, rename=True), Row), {"__slots__": (), "_columns": columns})


def _unpickled_row(columns: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _row_class(columns)._make(values)


class Result:
    """A query's answers, all in memory. It iterates as named tuples, and converts to a data frame.

    Its columns are the query's own, and then `prob`, `prob_low` and `prob_high`. Those three are equal where the
    probability is exact.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self._columns]

    @property
    def _row(self) -> Any:
        return _row_class(tuple(self.columns))

    def __len__(self) -> int:
        return len(self._columns[0].values)

    def __iter__(self) -> Iterator[Any]:
        return map(self._row._make, zip(*(column.values for column in self._columns), strict=True))

    def __getitem__(self, position: int | slice) -> Any:
        if isinstance(position, slice):
            return [self[each] for each in range(len(self))[position]]
        if isinstance(position, str):
            raise TypeError("a result is indexed by a row's position; for a column, call to_pandas() or iterate")
        return self._row._make(column.values[position] for column in self._columns)

    def to_pandas(self) -> Any:
        return frames.to_pandas(self._columns)

    def to_polars(self) -> Any:
        return frames.to_polars(self._columns)

    def to_arrow(self) -> Any:
        return frames.to_arrow(self._columns)

    def _first_rows(self) -> list[list[str]]:
        return [list(map(_cell_text, row)) for row in self[:_ROWS_SHOWN]]

    def _count_text(self) -> str:
        shown = f"the first {_ROWS_SHOWN} of " if len(self) > _ROWS_SHOWN else ""
        return f"{shown}{len(self):,} {'row' if len(self) == 1 else 'rows'}"

    def __repr__(self) -> str:
        return "\n".join([*plain_text.table_lines(self.columns, self._first_rows()), f"({self._count_text()})"])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(plain_text.visible(cell))}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", cells) for cells in self._first_rows())
        # Jupyter would take text between two dollar signs for a formula, but for these classes.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><thead>{row("th", self.columns)}</thead>'
            f"<tbody>{body}</tbody></table><p>{self._count_text()}</p>"
        )


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return plain_text.rounded(value, 10)
    text = "NULL" if value is None else str(value)
    return text if len(text) <= _CHARACTERS_SHOWN else text[:_CHARACTERS_SHOWN] + "…"
