"""Solves one answer within the time that is allowed, and sees to it that no estimate passes for an exact value.

happi_pg.inference does the solving. This module adds what concerns the user's statement: the time that all its answers
share (happi.total_timeout), and the notices, warnings and errors that say when a result is not exact.

An answer *straddles* a threshold if its lower bound is under it and its upper bound is not.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic

from happi_pg.engine import settings
from happi_pg.engine.host import Host
from happi_pg.errors import LimitExceeded, OutOfMemory
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.estimate import Estimate, between, exact
from happi_pg.inference.provenance import packed
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import factorisation, methods, thresholds, worlds
from happi_pg.packing import CELL

# The kernel counts its work in steps. It gets about as long as unpacking and compiling the answer would take, and at
# most a twelfth of a second, since nothing can cancel it.
_WORK_PER_CELL = 150
_MOST_WORK = factorisation.WORK_PER_SECOND // 12
# For the derivations of an answer that a threshold is about to leave out, even where there is no timeout.
_MOST_SECONDS_FOR_DERIVATIONS = 10.0

# Derivations, packed or not.
Answer = bytes | Provenance


@dataclass
class _Statement:
    """What the user's present statement has used up, and has been told."""

    id: Hashable = None
    seconds_spent: float = 0.0
    said: set[str] = field(default_factory=set)


def begin_call(host: Host) -> None:
    """A statement can make many calls, as a DO block does, and each must say that it estimates."""
    host.state(_Statement).said.clear()


def _statement(host: Host) -> _Statement:
    present, statement = host.statement_id(), host.state(_Statement)
    if present != statement.id:
        statement.id, statement.seconds_spent, statement.said = present, 0.0, set()
    return statement


def _first_in_call(host: Host, topic: str) -> bool:
    said = _statement(host).said
    is_first = topic not in said
    said.add(topic)
    return is_first


def as_limit_error(error: Exception) -> Exception:
    """The error that users see for a lack of time or of memory. Any other is returned as it is."""
    if isinstance(error, OutOfTime):
        return LimitExceeded("the result was not found within happi.answer_timeout", hint="Raise happi.answer_timeout.")
    if isinstance(error, MemoryError):
        return OutOfMemory("out of memory", hint="Select more variables, or narrow the query.")
    return error


def warn_once(host: Host, message: str, hint: str) -> None:
    if _first_in_call(host, message):
        host.warning(message, hint)


def _unpacked(answer: Answer, budget: Budget) -> Provenance:
    return packed.unpack(answer, budget) if isinstance(answer, bytes) else answer


def _sampled(answer: Answer, budget: Budget) -> Estimate | None:
    """The estimate of an answer that is packed as a count of sampled worlds, in place of derivations."""
    hits = packed.sampled_hits(answer) if isinstance(answer, bytes) else None
    return None if hits is None else worlds.of_hits(hits, budget.settings)


def cheap_bounds(answer: Answer, budget: Budget) -> Estimate:
    """Proven bounds, in time about linear in the answer's size."""
    if sampled := _sampled(answer, budget):
        return sampled
    found = factorisation.bounds(answer) if isinstance(answer, bytes) else None
    return between(*found) if found else methods.cheap_bounds(_unpacked(answer, budget), budget)


def _by_kernel(derivations: bytes, budget: Budget) -> Estimate | None:
    """Tries the Cython kernel on the packed derivations. None if it gives up."""
    found = factorisation.bounds(derivations) if budget.settings.epsilon or budget.threshold else None
    if found and budget.is_met_by(*found):
        return between(*found)
    work = min(
        _MOST_WORK, _WORK_PER_CELL * len(derivations) // CELL.size, budget.seconds_left * factorisation.WORK_PER_SECOND
    )
    prob = factorisation.factorise(derivations, int(work), is_whole=True)
    return None if prob is None else exact(prob)


@contextmanager
def within_the_statements_time(host: Host, budget: Budget) -> Iterator[None]:
    """Lowers the budget to what is left of happi.total_timeout, and then charges the time used to the statement."""
    if math.isinf(budget.settings.total_timeout):
        yield
        return
    statement, started = _statement(host), monotonic()
    budget.most_seconds = budget.settings.total_timeout - statement.seconds_spent
    yield
    statement.seconds_spent += monotonic() - started


def _estimate(host: Host, answer: Answer, method: str, budget: Budget) -> Estimate:
    methods.check_method(method)
    if sampled := _sampled(answer, budget):
        return sampled
    with within_the_statements_time(host, budget):
        if budget.most_seconds <= 0:
            return cheap_bounds(answer, budget)
        is_direct = method == "auto" and "small_answers" not in budget.settings.shortcuts_off
        found = _by_kernel(answer, budget) if is_direct and isinstance(answer, bytes) else None
        return found or methods.solve(_unpacked(answer, budget), method, budget)


def _misses_epsilon(estimate: Estimate, allowed: Settings) -> bool:
    return max(estimate.high - estimate.prob, estimate.prob - estimate.low) > allowed.epsilon


def _limiting_setting(budget: Budget) -> str:
    return "happi.total_timeout" if budget.most_seconds < budget.settings.timeout else "happi.answer_timeout"


def _hint_for_more_time(budget: Budget) -> str:
    return f"Raise {_limiting_setting(budget)}, or accept an error with happi.epsilon."


def _raised_to_a_derivation(
    host: Host, estimate: Estimate, answer: Answer, threshold: float, budget: Budget
) -> Estimate:
    """Raises an estimate to the threshold if one derivation alone reaches it, so that the answer is not dropped."""
    # An answer over MAX_BYTES cannot be unpacked, and its lower bound already includes its likeliest derivation.
    # A count of sampled worlds has no derivations.
    if isinstance(answer, bytes) and (len(answer) > packed.MAX_BYTES or packed.sampled_hits(answer) is not None):
        return estimate
    # Solving has used up the answer's own time, so this search gets a deadline of its own.
    extra = budget.until(math.inf)
    with within_the_statements_time(host, extra):
        seconds = min(_MOST_SECONDS_FOR_DERIVATIONS, extra.settings.timeout, extra.most_seconds)
        if not estimate.straddles(threshold):
            seconds = 0.0
        return thresholds.raised_to_a_derivation(estimate, _unpacked(answer, extra), threshold, seconds, extra)


def warn_of_straddling(host: Host, count: int, threshold: float, *, view: str | None = None) -> None:
    """A call may go over one view's answers twice, as a refresh does, and warns only once."""
    if count == 0 or (view and not _first_in_call(host, f"straddling in {view}")):
        return
    answers = "1 answer" if count == 1 else f"{count} answers"
    host.warning(
        f"the threshold {threshold!r}{f' of {view}' if view else ''} left out {answers} whose bounds straddle it",
        "Query without the threshold, and keep the rows whose prob_high reaches it. For closer bounds, raise "
        "happi.answer_timeout, happi.total_timeout or happi.samples, or lower happi.epsilon.",
    )


def with_bounds(host: Host, answer: Answer, method: str, budget: Budget, threshold: float) -> Estimate:
    """Solves an answer for a caller that shows bounds, and that drops answers whose `prob` is under `threshold`.

    Solving stops once the answer is proven to be under `budget.threshold`. That is usually the same number. For top-k
    it is higher: the k-th best probability so far.
    """
    estimate = _estimate(host, answer, method, budget)
    # A sample's interval proves nothing, so even one that is all under the threshold may be wrong.
    if thresholds.is_near_miss(estimate, threshold) or (method == "sample" and estimate.prob < threshold):
        estimate = _raised_to_a_derivation(host, estimate, answer, threshold, budget)
    if estimate.is_exact:
        return estimate
    allowed = budget.settings
    if method == "sample" and budget.most_seconds > 0:
        if _first_in_call(host, "sample"):
            host.notice(
                f"probabilities are estimates from {allowed.samples} samples with seed {allowed.seed}; each "
                f"interval prob_low..prob_high holds the true value with confidence {allowed.confidence}"
            )
    elif (
        _misses_epsilon(estimate, allowed)
        and estimate.high >= budget.threshold
        and _first_in_call(host, _limiting_setting(budget))
    ):
        host.warning(
            f"some answers were not exact within {_limiting_setting(budget)}; prob_low and prob_high bound them",
            _hint_for_more_time(budget),
        )
    return estimate


def single_number(host: Host, answer: Answer, method: str, budget: Budget) -> float:
    """Solves an answer for a caller that has nowhere to put bounds.

    An inexact result is an error, unless it was sampled on request or is within happi.epsilon.
    """
    estimate = _estimate(host, answer, method, budget)
    if method == "sample" and budget.most_seconds > 0:
        allowed = budget.settings
        host.notice(
            f"{estimate.prob} is an estimate from {allowed.samples} samples with seed {allowed.seed}; the true "
            f"value is between {estimate.low:.6g} and {estimate.high:.6g} with confidence {allowed.confidence}"
        )
    elif not estimate.is_exact and _misses_epsilon(estimate, budget.settings):
        raise LimitExceeded(
            f"the probability was not found within {_limiting_setting(budget)}, nor to within happi.epsilon",
            detail=f"It is between {estimate.low} and {estimate.high}.",
            hint=f"{_hint_for_more_time(budget)} happi_query returns bounds instead.",
        )
    return estimate.prob


def is_possible(provenance: Provenance, budget: Budget) -> bool:
    """False only if the probability is proven to be 0."""
    if provenance.has_routes:
        return methods.cheap_bounds(provenance, budget).high > 0
    if provenance.has_conditions:
        return methods.solve(provenance, "auto", budget).high > 0
    return any(all(map(provenance.probs.__getitem__, each)) for each in provenance.derivations)


def solve_packed(
    host: Host, derivations: bytes, method: str, single: bool, threshold: float
) -> Estimate | tuple[float]:
    """happi._solve. An exact result is one number, which crosses back into SQL faster than three."""
    budget = settings.budget(host)
    budget.threshold = threshold
    if single:
        return (single_number(host, derivations, method, budget),)
    estimate = with_bounds(host, derivations, method, budget, threshold)
    return (estimate.prob,) if estimate.is_exact else estimate


def bound_packed(host: Host, derivations: bytes) -> tuple[float, float]:
    bounds = cheap_bounds(derivations, settings.budget(host))
    return bounds.low, bounds.high
