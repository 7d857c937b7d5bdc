"""A view's answers between their stored form and happi_pg.inference.upkeep."""

from __future__ import annotations

import functools
import json
from typing import NamedTuple

from happi_pg.errors import LimitExceeded
from happi_pg.inference import packed
from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.provenance import Provenance
from happi_pg.inference.upkeep import Answer, Polynomial, Upkeep
from happi_pg.server import database, settings, solving
from happi_pg.server.database import Row
from happi_pg.server.views.view import View


class Worked(NamedTuple):
    """The type happi._worked. An answer that is put off has only `prob_high`."""

    prob: float | None
    prob_low: float | None
    prob_high: float
    polynomial: bytes | None


def options(view: View, *, may_postpone: bool, strict: bool = False) -> str:
    """Unless `strict`, an answer past its method's size limit falls to `auto`: it must not fail a writer."""
    control = view.control
    # A sample's interval proves nothing, so it cannot put an answer off.
    may_postpone = may_postpone and control["method"] != "sample"
    return json.dumps(
        [view.threshold, control["method"], view.plan.is_monotone, control["settings"], may_postpone, strict]
    )


def of_options(text: str) -> Upkeep:
    threshold, method, is_monotone, recorded, may_postpone, strict = json.loads(text)
    allowed = settings.parse(json.loads(recorded))

    def solve(provenance: Provenance, budget: Budget) -> Estimate:
        try:
            return solving.with_bounds(provenance, method, budget)
        except LimitExceeded:
            if strict:
                raise
        return solving.with_bounds(provenance, "auto", budget)

    return Upkeep(threshold, method, is_monotone, solve, lambda: Budget(lambda: allowed, database.poll), may_postpone)


_kept = functools.lru_cache(maxsize=16)(of_options)


def work_out(derivations: bytes, options_text: str) -> Worked:
    upkeep = _kept(options_text)
    return stored_form(upkeep.start(packed.unpack(derivations, upkeep.new_budget())))


def stored_form(answer: Answer) -> Worked:
    polynomial = answer.polynomial.to_bytes() if answer.polynomial else None
    if answer.estimate:
        return Worked(*answer.estimate, polynomial)
    return Worked(None, None, answer.ceiling, polynomial)


def of_row(row: Row, budget: Budget) -> Answer:
    estimate = None if row["prob"] is None else Estimate(row["prob"], row["prob_low"], row["prob_high"])
    polynomial = Polynomial.from_bytes(row["polynomial"]) if row["polynomial"] else None
    return Answer(packed.unpack(row["derivations"], budget), estimate, row["prob_high"], polynomial)
