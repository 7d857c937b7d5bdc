"""What the compiler needs to know of a graph's table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    name: str
    # PostgreSQL's own name for the type under any domain: text, int8, float8 and so on.
    type: str
    # Set where the column's collation would make equality loose or ambiguous.
    needs_collation: bool = False

    @property
    def is_integer(self) -> bool:
        return self.type in ("int2", "int4", "int8")


@dataclass(frozen=True)
class GraphSchema:
    namespace: str
    table: str
    id: Column
    subject: Column
    predicate: Column
    object: Column
    prob: Column

    @property
    def terms(self) -> tuple[Column, Column, Column]:
        return self.subject, self.predicate, self.object
