"""What the compiler needs to know of a graph's table."""

from dataclasses import dataclass

from happi_pg.planning.columns import Column, Dependence, Sharding


@dataclass(frozen=True)
class GraphSchema:
    namespace: str
    table: str
    id: Column
    subject: Column
    predicate: Column
    object: Column
    prob: Column
    dependences: tuple[Dependence, ...] = ()
    sharding: Sharding | None = None

    @property
    def terms(self) -> tuple[Column, Column, Column]:
        return self.subject, self.predicate, self.object
