"""What compiling a query yields. Plain values, so that using them needs neither rdflib nor sqlglot."""

from dataclasses import dataclass

from happi_pg.sparql.terms import Bare


@dataclass(frozen=True)
class Statement:
    sql: str
    undeclared: tuple[Bare, ...]


@dataclass(frozen=True)
class ViewPlan:
    """`everything` and `through_facts` give rows (terms text[], derivations bytea, lone_prob float8, count)."""

    variables: list[str]
    may_be_unbound: bool
    is_monotone: bool
    # The only predicates that can matter, or None for all.
    predicates: list[str] | None
    everything: str
    # Just the derivations that use one of the facts $1, at most $2 of them.
    through_facts: str
