"""`happi explain`: why an answer holds, in terms of its triples or its rows."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

from happi_pg.client import terminal
from happi_pg.client.commands import certainty, questions
from happi_pg.client.commands.questions import Question
from happi_pg.client.connection import Connection, layout_of, show_diagnostic, value
from happi_pg.errors import InvalidValue, LimitExceeded, excerpt
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.explanation import attribution, semirings
from happi_pg.inference.provenance import portable
from happi_pg.inference.provenance.value import Derivation, Provenance, facts_in
from happi_pg.inference.solvers import methods
from happi_pg.inference.solvers.networks import reliability, route_forms

_DERIVATIONS_SHOWN = 5
_SECONDS_TO_RANK = 3
_MOST_STEPS_RANKED = 100_000
_PATHS_WEIGHED = 30
_WORLDS = 40_000


@dataclass
class Explanation:
    question: Question
    answer: dict[str, str]
    probability: str
    provenance: Provenance
    # Each fact's subject, predicate and object, or its table and key.
    facts: dict[int, tuple[str, ...]]
    # Most influential first; empty where the answer is too hard.
    influence: dict[int, float]
    likeliest: list[tuple[Derivation, float]] = field(default_factory=list)
    derivation_count: int = 0
    # Says what is estimated, where a network has too many paths to list.
    caveat: str | None = None

    def __post_init__(self) -> None:
        # Sixty derivations of 0.5 are 1 even in floating point, so only the provenance can tell.
        margin = self.probability[1:]
        if self.probability.split()[0] == "1" and certainty.can_fail(self.provenance):
            self.probability = f"0.9999999999{margin or ' or more, but not 1'}"
        elif self.probability == "between 1 and 1" and certainty.can_fail(self.provenance):
            self.probability = "between 0.9999999999 and 1"
        elif self.probability == "0" and certainty.can_hold(self.provenance):
            self.probability = "above 0, but too small to compute"

    def rank_derivations(self) -> None:
        """Finds the likeliest derivations, or raises OutOfTime.

        If a network has too many paths to list, only some likely paths are ranked, and missing influences are estimated
        by sampling.
        """
        budget, whole = Budget(lambda: Settings(timeout=_SECONDS_TO_RANK, samples=_WORLDS)), self.provenance
        try:
            listed = route_forms.listed(whole, "ranking", budget, _MOST_STEPS_RANKED)
        except LimitExceeded:
            listed = reliability.likeliest_paths(whole, _PATHS_WEIGHED, budget)
            self.caveat = "The paths are too many to list, so only some of the likeliest were weighed"
            if self.influence:
                self.caveat += "."
            else:
                self.caveat += f". The influences of their facts are estimates from {_WORLDS:,} worlds."
        self.derivation_count = len(set(listed.derivations))
        self.likeliest = semirings.likeliest(listed, _DERIVATIONS_SHOWN, budget)
        if self.caveat and not self.influence:
            self.influence = dict(attribution.ranked(attribution.sampled_influence(whole, listed.probs, budget)))

    @property
    def title(self) -> str:
        pairs = (f"{self.question.label(name)} = {term}" for name, term in self.answer.items())
        return ", ".join(pairs) or ("The pattern matches" if self.question.graph else "The query has this row")


def _choose_answer(connection: Connection, question: Question, wanted: Mapping[str, str]) -> tuple[dict[str, str], str]:
    """Finds the likeliest answer that has the wanted terms. Returns its terms by name, and its JSON."""
    names = questions.shape(connection, question).columns
    if unknown := wanted.keys() - names:
        name = min(unknown)
        raise InvalidValue(
            f"the query does not select {question.label(name)}", hint=f"It selects: {', '.join(names) or 'nothing'}."
        )
    if len(wanted) == len(names) and question.graph:
        return {name: wanted[name] for name in names}, json.dumps(wanted, ensure_ascii=False)
    found = connection.execute(
        f"""SELECT {questions.TERMS} AS terms, answer::text AS text, count(*) OVER () FROM {question.answers_call})
            WHERE {questions.TERMS} @> %s ORDER BY prob DESC, answer::text LIMIT 1""",
        [*question.arguments, Jsonb(wanted)],
    ).fetchone()
    if not found:
        raise _no_such_answer(question, wanted)
    terms, text, count = found
    if count > 1:
        terminal.say(f"Explaining the likeliest of {count:,} answers. Choose another with --answer VAR=VALUE.")
    return {name: terms.get(name, "NULL") for name in names if name in terms or not question.graph}, text


def _no_such_answer(question: Question, wanted: Mapping[str, str]) -> InvalidValue:
    values = " and ".join(f"{question.label(name)} = {excerpt(term)}" for name, term in wanted.items())
    return InvalidValue(
        f"the query has no answer with {values}" if values else "the query has no answer",
        hint='Give terms as "happi query" prints them.' if wanted else None,
    )


def _rows_unless_too_hard(
    connection: Connection, statement: str, traced: Any, *, is_quiet: bool = False
) -> list[tuple[Any, ...]]:
    """Runs a statement on a provenance value. If that exceeds one of the server's limits, warns and returns no rows."""
    try:
        with connection.transaction():
            return connection.execute(statement, [Jsonb(traced)]).fetchall()
    except psycopg.errors.ProgramLimitExceeded as error:
        if not is_quiet:
            show_diagnostic(error.diag, "warning")
        return []


def gather(connection: Connection, question: Question, wanted: Mapping[str, str]) -> Explanation:
    """Collects all that `happi explain` shows. The caller must hold one snapshot for all its statements."""
    answer, text = _choose_answer(connection, question, wanted)
    statement = f"SELECT provenance FROM {question.trace_call}, %s::jsonb) WHERE answer = %s::jsonb"
    traced = value(connection, statement, *question.arguments, text, text)
    if traced is None:
        raise _no_such_answer(question, wanted)
    provenance = portable.decode(traced)
    if exact := _rows_unless_too_hard(connection, "SELECT happi_prob(%s::happi.provenance)", traced):
        probability = f"{exact[0][0]:.10g}"
        if epsilon := value(connection, "SELECT nullif(current_setting('happi.epsilon', true), '')::float8"):
            probability += f" ± {epsilon:g}"
    else:
        low, high = connection.execute("SELECT * FROM happi_bounds(%s)", [Jsonb(traced)]).fetchall()[0]
        if provenance.has_routes:
            _, low, high = methods.solve(provenance, "auto", Budget(lambda: Settings(timeout=1)))
        probability = f"between {low:.10g} and {high:.10g}"
    is_quiet = provenance.has_routes
    influence = dict(_rows_unless_too_hard(connection, "SELECT * FROM happi_influence(%s)", traced, is_quiet=is_quiet))
    facts = names_of_facts(connection, question, traced, provenance)
    explanation = Explanation(question, answer, probability, provenance, facts, influence)
    with suppress(OutOfTime, LimitExceeded):
        explanation.rank_derivations()
    return explanation


def names_of_facts(
    connection: Connection, question: Question, traced: Any, provenance: Provenance
) -> dict[int, tuple[str, ...]]:
    """Returns each fact's subject, predicate and object or, for a query in SQL, its table and key."""
    if question.graph:
        return _triples(connection, question.graph, provenance)
    rows = connection.execute(
        """SELECT fact, coalesce(to_regclass(source)::text, source),
                  (SELECT string_agg(k.key || ' = ' || coalesce(k.value, 'null'), ', ') FROM jsonb_each_text(f.key) k)
           FROM happi_facts(%s) f""",
        [Jsonb(traced)],
    )
    return {fact: (table, key) for fact, table, key in rows}


def _triples(connection: Connection, graph: str, provenance: Provenance) -> dict[int, tuple[str, ...]]:
    layout = layout_of(connection, graph)
    statement = sql.SQL("SELECT {0}, {1}::text, {2}::text, {3}::text FROM {4} WHERE {0} = ANY ({5}::int8[])").format(
        *(layout.columns[role] for role in ("id", "subject", "predicate", "object")),
        layout.table,
        list(provenance.probs),
    )
    return {fact: (s, p, o) for fact, s, p, o in connection.execute(statement)}


def facts_that_matter(explanation: Explanation, most: int) -> Sequence[int]:
    """Chooses the facts to draw: first all those of the likeliest derivations, so that the picture is connected, and
    then the most influential.
    """
    of_likeliest = facts_in(derivation for derivation, _ in explanation.likeliest)
    return list(dict.fromkeys([*of_likeliest, *explanation.influence, *explanation.provenance.probs]))[:most]
