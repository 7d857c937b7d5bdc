"""What goes into and comes out of compiling a query: plain values that need neither rdflib nor sqlglot."""

from dataclasses import dataclass

from happi_pg.sparql.contents import Contents


@dataclass(frozen=True)
class Options:
    method: str
    shortcuts_off: frozenset[str]
    contents: Contents

    def uses(self, shortcut: str) -> bool:
        """Every other method promises to be all that runs."""
        return self.method == "auto" and shortcut not in self.shortcuts_off


@dataclass(frozen=True)
class ViewPlan:
    """`everything` and `through_facts` give rows (terms text[], derivations bytea, lone_prob float8, count)."""

    variables: list[str]
    may_be_unbound: bool
    # How many facts every derivation has, or 0 if that varies.
    width: int
    is_monotone: bool
    # The only predicates that can matter, or None for all.
    predicates: list[str] | None
    everything: str
    # Just the derivations that use one of the facts $1, at most $2 of them.
    through_facts: str
