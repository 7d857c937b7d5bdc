"""What compiling a query yields. Plain values, so that using them needs neither rdflib nor sqlglot."""

from dataclasses import dataclass

from happi_pg.sparql.terms import Bare


@dataclass(frozen=True)
class Statement:
    sql: str
    undeclared: tuple[Bare, ...]
