"""A live view's rows and state, which the page polls."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from psycopg import sql

from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question
from happi_pg.client.explorer import error_reports
from happi_pg.client.explorer.content import answer_listing, histograms, rounding_marks
from happi_pg.errors import WrongObject, excerpt
from happi_pg.wording import plural

_VIEW = """
    SELECT relation::text, graph::text, is_stale,
           happi._column_names(relation, ARRAY(SELECT generate_series(1, width)::int2))
    FROM happi._views WHERE relation = to_regclass(%s)
"""


class _View(NamedTuple):
    # As the catalog spells it, so that it can stand in a statement.
    name: str
    graph: str | None
    is_marked_stale: bool
    # The terms, then the probability and its bounds. A user may have renamed them, and added others.
    columns: list[str]


def _find(engine: Engine, name: str) -> _View:
    if not (found := engine.session.execute(_VIEW, [name]).fetchone()):
        raise WrongObject(f"there is no live view {excerpt(name)}")
    return _View(*found)


def _definition(engine: Engine, view: _View) -> Any:
    return json.loads(engine.view_action(view.name, "describe")[0])


def state(engine: Engine, name: str, *, checks_staleness: bool) -> dict[str, Any]:
    """Describes the view's health.

    With `checks_staleness` that may evaluate its query; otherwise only its stale flag is read.
    """
    view = _find(engine, name)
    if view.name not in {own.name for own in engine.own_views()}:
        return {"health": {"level": "note", "text": "belongs to another role, so its health is unknown"}}
    definition = _definition(engine, view)
    pending, mode = definition["pending_changes"], definition["mode"]
    level, text = "ok", "up to date"
    if engine.view_action(view.name, "is_stale") == ["true"] if checks_staleness else view.is_marked_stale:
        level, text = "fault", "stale until happi_refresh"
    elif pending:
        level, text = "note", f"{plural(pending, 'pending change')} until happi_refresh"
    elif mode == "manual":
        level, text = "note", "as of the last happi_refresh"
    return {
        "health": {"level": level, "text": text},
        "graph": view.graph,
        **{key: definition[key] for key in ("query", "mode", "threshold")},
    }


def listing(engine: Engine, name: str, most: int) -> answer_listing.Listing:
    view = _find(engine, name)
    terms, probs = (list(map(sql.Identifier, names)) for names in (view.columns[:-3], view.columns[-3:]))
    # Ties are ordered by their terms, or rows would change places between two polls.
    statement = sql.SQL(
        """SELECT answer::text, p, low, high
           FROM (SELECT (SELECT to_jsonb(t.*) FROM (SELECT {terms}) t), {probs} FROM {view}
                 WHERE {prob} >= coalesce((SELECT {prob} FROM {view} ORDER BY 1 DESC OFFSET {most} LIMIT 1), 0)
                 ORDER BY {order} LIMIT {most} + 1) v (answer, p, low, high)"""
    ).format(
        terms=sql.SQL(", ").join(terms),
        probs=sql.SQL(", ").join(probs),
        prob=probs[0],
        view=sql.SQL(view.name),
        order=sql.SQL(", ").join([sql.SQL("2 DESC"), *(sql.SQL("{}::text").format(term) for term in terms)]),
        most=most,
    )
    found = [Answer.of(*row) for row in engine.session.execute(statement)]
    return answer_listing.Listing(view.columns[:-3], found[:most], len(found) > most)


def shown(engine: Engine, name: str) -> dict[str, Any]:
    found = listing(engine, name, answer_listing.MOST_SHOWN)
    view = state(engine, name, checks_staleness=False)
    distribution = None
    if "query" in view:
        # The rows are shown even if the query's tables are locked, or the query no longer compiles.
        with error_reports.tolerated(engine.session, []):
            engine.session.set_local({"lock_timeout": "250ms"})
            shape = engine.shape(_defining_query(engine, _find(engine, name)))
            distribution = histograms.describe(shape, has_threshold=bool(view["threshold"]))
    return found.for_page(rounding_marks.unchecked(found.answers)) | {"view": view, "distribution": distribution}


def _defining_query(engine: Engine, view: _View) -> Question:
    if view.graph:
        return Question(_definition(engine, view)["query"], view.graph)
    # PostgreSQL's copy of a query in SQL has followed renames, and holds under any search path.
    in_sql = "SELECT pg_get_viewdef('happi._view_' || id || '_query') FROM happi._views WHERE relation = %s::regclass"
    return Question(engine.session.value(in_sql, view.name), None)


def as_asked(engine: Engine, name: str, row: str) -> tuple[Question, str]:
    """Returns the view's query, and one of its rows with the column names that this query gives it."""
    view = _find(engine, name)
    question = _defining_query(engine, view)
    renamed = """SELECT coalesce(jsonb_object_agg(variable, term), '{}')::text
                 FROM unnest(%s::text[], %s::text[]) names (variable, name), jsonb_extract_path(%s::jsonb, name) term
                 WHERE %s OR term <> 'null'"""
    variables = engine.shape(question).columns
    return question, engine.session.value(renamed, variables, view.columns[:-3], row, view.graph is None)
