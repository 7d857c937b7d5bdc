"""What the planner needs to know of a column. A plain value, which needs no sqlglot."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    name: str
    # The type under any domain. For a graph, PostgreSQL's own name for it; otherwise as SQL writes it.
    type: str
    # Set where equal values are identical. Columns of one family can stand in for each other.
    family: str | None = None
    # Set where the values are compared as text in the default collation, whatever the column's own.
    is_recast: bool = False
    may_be_null: bool = True
    # As SQL writes it, unless it is the default.
    collation: str | None = None
    domain: str | None = None

    @property
    def is_integer(self) -> bool:
        return self.type in ("int2", "int4", "int8", "smallint", "integer", "bigint")
