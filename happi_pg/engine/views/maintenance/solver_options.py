"""Makes the solver for a view's answers, from the view's threshold, method and recorded settings.

A rebuild calls the solver from inside an SQL statement, so the options travel as JSON text.
"""

from __future__ import annotations

import json

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Host
from happi_pg.engine.lru import LruCache
from happi_pg.engine.views.view import View
from happi_pg.errors import InvalidFact, LimitExceeded
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.polynomials.answer_updates import UNSETTLED, AnswerUpdater, Worked
from happi_pg.inference.provenance.packed_edits import Derivations
from happi_pg.inference.solvers import easy_answers


def options(view: View, *, may_postpone: bool, strict: bool = False) -> str:
    """The options as text. Unless `strict`, an answer too large for the method falls to `auto`, so no writer fails."""
    method = view.control["method"]
    # A sample's interval proves nothing, so it cannot put an answer off.
    may_postpone = may_postpone and view.plan.is_monotone and method != "sample"
    return json.dumps([view.threshold, method, view.control["settings"], may_postpone, strict])


def tries_small(method: str, recorded: str) -> bool:
    """Whether the kernel gets a first try at each answer. `recorded` is the JSON of the view's settings."""
    return method == "auto" and "small_answers" not in settings.parse(json.loads(recorded)).shortcuts_off


def of_options(host: Host, text: str) -> AnswerUpdater:
    threshold, method, recorded, may_postpone, strict = json.loads(text)
    allowed = settings.parse(json.loads(recorded))
    is_small_tried = tries_small(method, recorded)

    def solve(derivations: bytes) -> Estimate:
        if is_small_tried and (prob := easy_answers.probability(derivations)) is not None:
            return Estimate(prob, prob, prob)
        budget = settings.budget(host, lambda: allowed)
        try:
            return estimation.with_bounds(host, derivations, method, budget, threshold)
        except InvalidFact:
            return UNSETTLED
        except LimitExceeded:
            if strict:
                raise
        return estimation.with_bounds(host, derivations, "auto", budget, threshold)

    return AnswerUpdater(threshold, method, solve, may_postpone)


def warn_of_all_straddling(view: View) -> None:
    if view.threshold:
        count = view.host.value(
            f"SELECT count(*) FROM {view.table('answers')} WHERE prob < $1 AND prob_high >= $1",
            ("float8", view.threshold),
        )
        estimation.warn_of_straddling(view.host, count, view.threshold, view=view.name)


class _Updaters(LruCache[AnswerUpdater]):
    capacity = 16


def work_out(host: Host, derivations: bytes, options_text: str) -> Worked:
    """happi._work_out: solves one answer of a view that is being built."""
    updater = host.state(_Updaters).get(options_text, lambda: of_options(host, options_text))
    return updater.start(Derivations(derivations))
