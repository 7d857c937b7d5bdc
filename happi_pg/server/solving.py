"""Solves answers, and sees to it that no estimate passes for an exact value."""

from __future__ import annotations

from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import Budget, Settings
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.provenance import packed
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solving import methods
from happi_pg.server import database, settings

MORE_TIME = "Raise happi.answer_timeout, or accept an error with happi.epsilon."

_last_said: dict[str, bytes] = {}


def begin_call() -> None:
    """A statement can make many calls, as a DO block does, and each must say that it estimates."""
    _last_said.clear()


def _first_in_call(topic: str) -> bool:
    statement: bytes = database.value("SELECT pg_catalog.timestamptz_send(pg_catalog.statement_timestamp())")
    is_first = _last_said.get(topic) != statement
    _last_said[topic] = statement
    return is_first


def _misses_epsilon(estimate: Estimate, allowed: Settings) -> bool:
    return max(estimate.high - estimate.prob, estimate.prob - estimate.low) > allowed.epsilon


def with_bounds(provenance: Provenance, method: str, budget: Budget) -> Estimate:
    """For callers that pass the bounds on."""
    estimate = methods.solve(provenance, method, budget)
    if estimate.is_exact:
        return estimate
    allowed = budget.settings
    if method == "sample":
        if _first_in_call("sample"):
            database.notice(
                f"probabilities are estimates from {allowed.samples} samples with seed {allowed.seed}; each "
                f"interval prob_low..prob_high holds the true value with confidence {allowed.confidence}"
            )
    elif _misses_epsilon(estimate, allowed) and _first_in_call("timeout"):
        database.warning(
            "some answers were not exact within happi.answer_timeout; prob_low and prob_high bound them",
            MORE_TIME,
        )
    return estimate


def single_number(provenance: Provenance, method: str, budget: Budget) -> float:
    """For callers that have nowhere to put bounds."""
    estimate = methods.solve(provenance, method, budget)
    if method == "sample":
        allowed = budget.settings
        database.notice(
            f"{estimate.prob} is an estimate from {allowed.samples} samples with seed {allowed.seed}; the true "
            f"value is between {estimate.low:.6g} and {estimate.high:.6g} with confidence {allowed.confidence}"
        )
    elif not estimate.is_exact and _misses_epsilon(estimate, budget.settings):
        raise LimitExceeded(
            "the probability was not found within happi.answer_timeout, nor to within happi.epsilon",
            detail=f"It is between {estimate.low} and {estimate.high}.",
            hint=f"{MORE_TIME} happi_query returns bounds instead.",
        )
    return estimate.prob


def is_possible(provenance: Provenance, budget: Budget) -> bool:
    """False only if the probability is proven to be 0."""
    if provenance.has_conditions:
        return methods.solve(provenance, "auto", budget).high > 0
    return any(all(map(provenance.probs.__getitem__, each)) for each in provenance.derivations)


def solve_packed(derivations: bytes, method: str, single: bool) -> Estimate | tuple[float]:
    """An exact result is one number, which crosses back into SQL faster than three."""
    budget = settings.budget()
    provenance = packed.unpack(derivations, budget)
    if single:
        return (single_number(provenance, method, budget),)
    estimate = with_bounds(provenance, method, budget)
    return (estimate.prob,) if estimate.is_exact else estimate
