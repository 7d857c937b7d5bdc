"""Builds a view's stored answers and its index of facts from scratch."""

from __future__ import annotations

from collections import Counter

from happi_pg.engine.views import result_table
from happi_pg.engine.views.maintenance import fact_index, solver_options, stored_networks
from happi_pg.engine.views.view import View


def compute(view: View, options: str) -> None:
    """Fills the empty tables. One statement reads the tables and empties the log, so both at one moment."""
    view.query.check_keys()
    with view.host.locally_set(view.query.listing_settings(view.plan)), stored_networks.stored_with(view):
        answers = _fill_answers(view, options)
    view.record(Counter(), answers=answers, **fact_index.build(view))
    solver_options.warn_of_all_straddling(view)


def _fill_answers(view: View, options: str) -> int:
    """Lists and solves all answers in one INSERT. Those that SQL or the kernel cannot solve go to Python."""
    exact = "NULL::float8" if view.control["method"] == "sample" else "lone_prob"
    if solver_options.tries_small(view.control["method"], view.control["settings"]):
        # An answer's polynomial is then made when a change first needs it.
        exact = "coalesce(lone_prob, happi._as_float(happi._solve_small(derivations)))"
    return view.host.write_once(
        f"""WITH applied AS (DELETE FROM {view.table("changes")}),
                 noted AS (UPDATE {view.table()} SET spellings = ({view.plan.spellings or "SELECT NULL::bool[]"}))
            INSERT INTO {view.table("answers")}
            SELECT happi._inlined_key(terms), terms, derivations, coalesce(exact, (worked).prob),
                   coalesce(exact, (worked).prob_low), coalesce(exact, (worked).prob_high), (worked).polynomial
            FROM (SELECT *, CASE WHEN exact IS NULL
                                 THEN coalesce(happi._work_out(derivations, $1), happi._fail()::happi._worked)
                            END AS worked
                  FROM (SELECT terms, derivations, {exact} AS exact FROM ({view.plan.everything}) a OFFSET 0) e
                  OFFSET 0) w""",
        ("text", options),
    )


def rebuild(view: View, *, may_postpone: bool) -> None:
    """Recomputes an existing view, and then writes only those of its rows that differ."""
    if not view.is_built:
        view.host.run_once(f"INSERT INTO {view.table()} DEFAULT VALUES")
    # TRUNCATE would be quicker, but would make readers wait.
    view.host.run_once(f"DELETE FROM {view.table('answers')}; DELETE FROM {view.table('uses')}")
    compute(view, solver_options.options(view, may_postpone=may_postpone))
    if view.registered["is_unchecked"]:
        view.register_predicates(view.plan.predicates)
        view.register("is_unchecked", "bool", False)
    else:
        view.record(Counter(rebuilds=1))
    result_table.synchronise(view)
