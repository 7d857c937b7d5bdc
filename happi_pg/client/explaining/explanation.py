"""Why an answer holds, in terms of its triples or its rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from happi_pg.client.driver.psycopg_host import Message
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Question, terms_of
from happi_pg.client.explaining import certainty
from happi_pg.client.explaining.traced import Traced
from happi_pg.engine import settings
from happi_pg.errors import HappiError, InvalidValue, LimitExceeded, excerpt
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.explanation import attribution, semirings
from happi_pg.inference.provenance.value import Derivation, Provenance, facts_in
from happi_pg.inference.solvers import methods
from happi_pg.inference.solvers.networks import reliability, route_forms

T = TypeVar("T")

_DERIVATIONS_SHOWN = 5
_SECONDS_TO_RANK = 3
_MOST_STEPS_RANKED = 100_000
_PATHS_WEIGHED = 30
_WORLDS = 40_000


@dataclass
class Explanation:
    question: Question
    answer: dict[str, str]
    provenance: Provenance
    # Each fact's subject, predicate and object, or its table and key.
    facts: dict[int, tuple[str, ...]]
    # Most influential first; empty where the answer is too hard.
    influence: dict[int, float]
    # The probability, which is None where the answer is too hard, and proven bounds.
    estimate: tuple[float | None, float, float] = (None, 0.0, 1.0)
    # The error that the probability may have.
    epsilon: float = 0.0
    likeliest: list[tuple[Derivation, float]] = field(default_factory=list)
    derivation_count: int = 0
    # Says what is estimated, where a network has too many paths to list.
    caveat: str | None = None

    @functools.cached_property
    def probability(self) -> str:
        """In words. Sixty derivations of 0.5 are 1 even in floating point, so only the provenance can tell."""
        prob, low, high = self.estimate
        if prob is None:
            text = f"between {low:.10g} and {high:.10g}"
            is_rounded = text == "between 1 and 1" and certainty.can_fail(self.provenance)
            return "between 0.9999999999 and 1" if is_rounded else text
        text, margin = f"{prob:.10g}", f" ± {self.epsilon:g}" if self.epsilon else ""
        if text == "1" and certainty.can_fail(self.provenance):
            return f"0.9999999999{margin or ' or more, but not 1'}"
        if text == "0" and not margin and certainty.can_hold(self.provenance):
            return "above 0, but too small to compute"
        return text + margin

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


def check_names(question: Question, wanted: Mapping[str, object], names: Sequence[str]) -> None:
    if unknown := wanted.keys() - names:
        name = min(unknown)
        raise InvalidValue(
            f"the query does not select {question.label(name)}", hint=f"It selects: {', '.join(names) or 'nothing'}."
        )


def no_such_answer(question: Question, wanted: Mapping[str, object], hint: str) -> InvalidValue:
    values = " and ".join(f"{question.label(name)} = {excerpt(term)}" for name, term in wanted.items())
    return InvalidValue(
        f"the query has no answer with {values}" if values else "the query has no answer", hint=hint if wanted else None
    )


def _unless_too_hard(engine: Engine, work: Callable[[Engine], T], *, is_quiet: bool = False) -> T | None:
    """Warns in place of an error, if the work exceeds a limit."""
    try:
        with engine.session.attempt():
            return work(engine)
    except HappiError as error:
        if error.sqlstate != LimitExceeded.sqlstate:
            raise
        if not is_quiet:
            engine.session.report(Message("WARNING", str(error), error.detail, error.hint))
    return None


def gather(engine: Engine, traced: Traced, answer: str) -> Explanation:
    """Collects all that is shown of an answer. It must run in the snapshot of the trace."""
    question, provenance, terms = traced.question, traced.provenance, terms_of(answer)
    names = engine.shape(question).columns
    shown = {name: terms.get(name, "NULL") for name in names if name in terms or question.graph is None}
    explanation = Explanation(question, shown, provenance, traced.names_of_facts(engine), {})
    if (prob := _unless_too_hard(engine, traced.prob)) is not None:
        epsilon = explanation.epsilon = settings.current(engine.host).epsilon
        explanation.estimate = prob, max(prob - epsilon, 0.0), min(prob + epsilon, 1.0)
    elif provenance.has_routes:
        explanation.estimate = None, *methods.solve(provenance, "auto", Budget(lambda: Settings(timeout=1)))[1:]
    else:
        explanation.estimate = None, *traced.bounds(engine)
    explanation.influence = _unless_too_hard(engine, traced.influence, is_quiet=provenance.has_routes) or {}
    with suppress(OutOfTime, LimitExceeded):
        explanation.rank_derivations()
    return explanation


def facts_that_matter(explanation: Explanation, most: int) -> Sequence[int]:
    """Chooses the facts to draw: first all those of the likeliest derivations, so that the picture is connected, and
    then the most influential.
    """
    of_likeliest = facts_in(derivation for derivation, _ in explanation.likeliest)
    return list(dict.fromkeys([*of_likeliest, *explanation.influence, *explanation.provenance.probs]))[:most]
