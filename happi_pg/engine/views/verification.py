"""happi_verify and happi.views.stale: compares a live view's rows with a fresh evaluation of its query."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence

from happi_pg.engine.host import Argument, Json, Record
from happi_pg.engine.queries import stages
from happi_pg.engine.views import result_table, staleness
from happi_pg.engine.views.view import View
from happi_pg.planning.compiled import Form, StagedQuery

# Each side may be off by 1e-9.
_TOLERANCE = 2e-9


def problems(view: View) -> list[Record]:
    found = staleness.faults(view)
    if not found and staleness.has_lapsed(view):
        found.append("the view is stale, since it may have missed writes; call happi_refresh")
    if found and not view.host.has_extension:
        # Nothing has brought its entry up to date, so that may not even fit its tables.
        return [{"problem": problem} for problem in found]
    differences = _differences(view)
    if not found and _was_restored_wrong(view, lambda: differences):
        found.append("the view is stale, since it came from a dump or an earlier version; call happi_refresh")
    return [*({"problem": problem} for problem in found), *differences]


def is_stale(view: View) -> bool:
    is_marked = bool(staleness.faults(view)) or staleness.has_lapsed(view)
    return is_marked or _was_restored_wrong(view, lambda: _differences(view))


def _was_restored_wrong(view: View, differences: Callable[[], list[Record]]) -> bool:
    """Whether a view that came from a dump differs from its query. Its first use will rebuild it.

    A dump can leave out any table's rows, or be of a view that an earlier version got wrong.
    """
    if not view.is_unchecked or view.host.run_once(f"SELECT FROM {view.table('changes')} LIMIT 1"):
        return False
    (stored,) = view.host.run_once(
        f"""SELECT count(*) FILTER (WHERE {result_table.is_shown(view)}) = (SELECT count(*) FROM {view.name})
               AND (EXISTS (SELECT FROM {view.table("uses")}) OR bool_or(get_byte(derivations, 8) < 191) IS NOT TRUE)
               AS is_whole FROM {view.table("answers")}"""
    )
    return not stored["is_whole"] or bool(differences())


def _differences(view: View) -> list[Record]:
    """The rows that are missing, extra, or of another probability. Bounds count as equal where they overlap."""
    method = "sample" if view.control["method"] == "sample" else "auto"
    answer = result_table.answer(view, [f"v.{column}" for column in result_table.term_columns(view)])
    prob, low, high = result_table.prob_columns(view)
    recorded = {f"happi.{name}": text for name, text in json.loads(view.control["settings"]).items()}
    # What probing finds holds for one snapshot, and here each statement takes its own.
    as_recorded = {**recorded, "happi.shortcuts_off": f"{recorded['happi.shortcuts_off']} probing"}
    form = Form.ONE_STATEMENT if view.host.has_extension else Form.STAGES_WITH_JSON
    with view.host.locally_set(as_recorded):
        compiled = view.query.answers(method, form)

    def compare() -> Sequence[Record]:
        fresh, arguments = (compiled, []) if isinstance(compiled, str) else _run_in_stages(view, compiled)
        return view.host.run_once(
            f"""SELECT CASE WHEN f.answer IS NULL THEN 'the row is no answer'
                            WHEN s.answer IS NULL THEN 'the answer is missing'
                            ELSE 'the probability differs' END AS problem,
                       answer, s.prob AS stored, f.prob AS expected
                FROM (SELECT {answer}, {prob}, {low}, {high} FROM {view.name} v) s (answer, prob, low, high)
                FULL JOIN ({fresh}) f (answer, prob, low, high, unsolved)
                USING (answer)
                WHERE CASE WHEN s.answer IS NULL THEN f.low > $2 * (1 + $3) OR f.low = f.high AND f.low = $2
                           ELSE (s.prob BETWEEN s.low AND s.high AND s.prob >= $2
                                 AND s.low / (1 + $3) <= f.high + $4 AND f.low / (1 + $3) <= s.high + $4
                           ) IS NOT TRUE END""",
            ("float8", 0),
            ("float8", view.threshold),
            ("float8", _TOLERANCE),
            ("float8", 0 if view.stored_plan.is_monotone else _TOLERANCE),
            *arguments,
        )

    with view.host.locally_set(as_recorded | view.query.listing_settings(view.stored_plan)):
        rows = compare() if isinstance(compiled, str) else view.host.in_one_snapshot(compare)
    return [{**row, "answer": Json(row["answer"])} for row in rows]


def _run_in_stages(view: View, query: StagedQuery) -> tuple[str, list[Argument]]:
    """A query that has the answers as its arguments, from $5 on."""
    found = [(answer, *estimate) for (answer,), estimate in stages.Run(view.host, query, {}).answers()]
    types = ("jsonb[]", "float8[]", "float8[]", "float8[]")
    arguments = [(type_name, [row[place] for row in found]) for place, type_name in enumerate(types)]
    return "SELECT *, NULL FROM unnest($5, $6, $7, $8)", arguments
