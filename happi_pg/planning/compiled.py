"""What goes into and comes out of compiling a query: plain values that need no parser and no sqlglot."""

from dataclasses import dataclass, field

# The name of the subquery that Citus is to hand to its workers whole.
ON_WORKERS = "_on_workers"


@dataclass(frozen=True)
class Options:
    method: str
    shortcuts_off: frozenset[str]
    # Whether the statement may leave its hard answers to its caller, and so run in parallel.
    leaves_hard_answers: bool = False
    # What happi._work_out takes, for a worker of Citus, which does not have the caller's settings.
    for_workers: str | None = None

    def uses(self, shortcut: str) -> bool:
        """Every other method promises to be all that runs."""
        return self.method == "auto" and shortcut not in self.shortcuts_off


@dataclass(frozen=True)
class ViewPlan:
    """Its statements give a row for each answer: (terms text[], derivations bytea, lone_prob float8, count).

    A query that has only `everything` is rebuilt whenever a fact comes or goes.
    """

    variables: list[str]
    may_be_unbound: bool
    is_monotone: bool
    everything: str
    # Without conditions: just the derivations that use one of the facts $1, with the keys $3, at most $2 of them.
    through_facts: str | None
    # With conditions: just the terms and count of those answers, and all the derivations of the answers $1.
    answers_through_facts: str | None
    of_answers: str | None
    # The only predicates that can matter, or None for all.
    predicates: list[str] | None = None
    # Gives one boolean[]. When it changes, a constant of the query is spelled differently in answers.
    spellings: str | None = None
    # The places among the view's tables of those that a part without derivations reads.
    rebuilt_by: list[int] = field(default_factory=list)
    # For tables with keys: rows (id, prob) for the facts $1 with the keys $3, and rows (id, name) for all facts.
    present: str | None = None
    names: str | None = None
