"""Builds a view's stored answers and its index of facts from scratch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import closing

from happi_pg.engine.host import Cursor, Record
from happi_pg.engine.queries import stages
from happi_pg.engine.views import result_table
from happi_pg.engine.views.maintenance import fact_index, solver_options, stored_networks
from happi_pg.engine.views.view import View
from happi_pg.inference.solvers import easy_answers


def compute(view: View, options: str) -> None:
    """Fills the empty tables. It reads the tables at one moment, and empties the log of what that has seen."""
    view.query.check_keys()
    with view.host.locally_set(view.query.listing_settings(view.plan)), stored_networks.stored_with(view):
        answers = _fill_in_one_statement(view, options) if view.host.has_extension else _fill_in_batches(view, options)
    view.record(Counter(), answers=answers, **fact_index.build(view))
    solver_options.warn_of_all_straddling(view)


def _fill_in_one_statement(view: View, options: str) -> int:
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


def _fill_in_batches(view: View, options: str) -> int:
    """The same where no statement can call Python: the answers are fetched, solved here, and sent back."""
    host, plan = view.host, view.plan

    def open_answers() -> tuple[list[bool] | None, Cursor]:
        listing = f"SELECT terms::text, derivations, lone_prob FROM ({plan.everything}) a"
        return view.spellings(), host.cursor(listing, *view.arguments_for(plan.everything))

    # Before the snapshot. A change that commits in between is then applied twice, which does no harm.
    host.run(f"DELETE FROM {view.table('changes')}")
    spellings, cursor = host.in_one_snapshot(open_answers)
    view.change(spellings=("bool[]", spellings))
    trusts_lone = view.control["method"] != "sample"
    tries_small = solver_options.tries_small(view.control["method"], view.control["settings"])

    def solved(row: Record) -> tuple[object, ...]:
        exact = row["lone_prob"] if trusts_lone else None
        if exact is None and tries_small:
            exact = easy_answers.probability(row["derivations"])
        if exact is not None:
            return row["terms"], row["derivations"], exact, exact, exact, None
        return row["terms"], row["derivations"], *solver_options.work_out(host, row["derivations"], options)

    count = 0
    with closing(stages.batches(cursor)) as batches:
        for rows in filter(None, batches):
            host.poll()
            count += _insert(view, list(map(solved, rows)))
    return count


def _insert(view: View, answers: Sequence[tuple[object, ...]]) -> int:
    types = ("text[]", "bytea[]", "float8[]", "float8[]", "float8[]", "bytea[]")
    return view.host.write_once(
        f"""INSERT INTO {view.table("answers")}
            SELECT happi._inlined_key(terms::text[]), terms::text[], derivations, prob, low, high, polynomial
            FROM unnest($1, $2, $3, $4, $5, $6) a (terms, derivations, prob, low, high, polynomial)""",
        *zip(types, map(list, zip(*answers, strict=True)), strict=True),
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
