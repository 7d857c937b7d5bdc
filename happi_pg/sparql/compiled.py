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
    """Its statements give a row for each answer: (terms text[], derivations bytea, lone_prob float8, count).

    A query with + or * has only `everything`, so any fact that comes or goes rebuilds its view.
    """

    variables: list[str]
    may_be_unbound: bool
    # How many facts every derivation has, or 0 if that varies.
    width: int
    is_monotone: bool
    # The only predicates that can matter, or None for all.
    predicates: list[str] | None
    everything: str
    # Without conditions: just the derivations that use one of the facts $1, at most $2 of them.
    through_facts: str | None
    # With conditions: just the terms and count of those answers, and all the derivations of the answers $1.
    answers_through_facts: str | None
    of_answers: str | None
    # Gives one boolean[]. When it changes, a constant of the query is spelled differently in answers.
    spellings: str | None
