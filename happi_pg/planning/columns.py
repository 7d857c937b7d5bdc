"""What the planner needs to know of columns. Plain values, which need no sqlglot."""

import re
from dataclasses import dataclass


def unsized(type_name: str) -> str:
    """`numeric(5, 2)` becomes `numeric`."""
    return re.sub(r"\(.*?\)", "", type_name)


@dataclass(frozen=True)
class Column:
    name: str
    # The type under any domain. As SQL writes it.
    type: str
    # Set where equal values are identical. Columns of one family can stand in for each other.
    family: str | None = None
    # Set where the values are compared as text in the default collation, whatever the column's own.
    is_recast: bool = False
    may_be_null: bool = True
    # As SQL writes it, unless it is the default.
    collation: str | None = None
    domain: str | None = None
    # Whether it is text, an enum or the like.
    is_string: bool = False

    @property
    def unsized_type(self) -> str:
        return unsized(self.type)

    @property
    def is_number(self) -> bool:
        return self.is_integer or self.unsized_type in ("real", "double precision", "numeric")

    @property
    def is_integer(self) -> bool:
        return self.type in ("smallint", "integer", "bigint")


@dataclass(frozen=True)
class Sharding:
    """Of a table that Citus keeps. Rows that agree in `column` lie on one worker, in all tables of one `group`."""

    column: str | None
    group: int
    # Each column's name, and its type and collation as SQL writes them.
    types: tuple[tuple[str, str], ...]
    row_type: str


@dataclass(frozen=True)
class Dependence:
    """Rows that agree in some columns are alternatives, or else one fact."""

    is_exclusive: bool
    columns: tuple[Column, ...]
    # Sets of other columns. Two rows that agree in such a set, without NULLs, cannot also agree in `columns`.
    apart_by: tuple[tuple[str, ...], ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]
