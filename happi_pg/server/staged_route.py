"""Runs a query in stages inside the server, as a client would, while the shortcut `inline_python` is off.

An entry point must return one statement, which happi._rows runs read-only and under the caller's settings. Here that
statement hands the stages back to Python, through happi._run_stages.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from happi_pg.engine import settings
from happi_pg.engine.host import Host
from happi_pg.engine.queries import stages
from happi_pg.engine.quoting import literal
from happi_pg.errors import NeedsExtension
from happi_pg.planning.compiled import Compiled, Finish, Form, StagedQuery

ANSWERS = "answer, prob, prob_low, prob_high, pg_catalog.decode(unsolved, 'hex')"
EXPECTED = "answer, prob"
PROBABILITY = "prob"
TRACES = "answer, provenance"
_STATEMENT = """
    SELECT {columns} FROM pg_catalog.json_to_recordset(coalesce(
        happi._run_stages({query}, $1, pg_catalog.current_setting('search_path')), happi._fail())::pg_catalog.json
    ) AS r (answer pg_catalog.jsonb, prob pg_catalog.float8, prob_low pg_catalog.float8, prob_high pg_catalog.float8,
            unsolved pg_catalog.text, provenance happi.provenance)"""


def by_setting(
    compile_query: Callable[..., Compiled], columns: str, *, is_for_top_k: bool = False
) -> Callable[..., str]:
    """An entry point whose statement has these columns, by either route."""

    def statement(host: Host, *arguments: Any) -> str:
        compiled = None
        if "inline_python" in settings.current(host).shortcuts_off:
            with suppress(NeedsExtension):
                compiled = compile_query(host, *arguments, form=Form.STAGES_WITH_JSON)
        compiled = compiled or compile_query(host, *arguments)
        if isinstance(compiled, str):
            return compiled
        if is_for_top_k and not compiled.limit:
            compiled = compiled._replace(finish=Finish.LEAVE_UNSOLVED)
        return _STATEMENT.format(columns=columns, query=literal(compiled.to_json()))

    return statement


def run(host: Host, query_json: str, threshold: float, search_path: str) -> str:
    """The rows as JSON. Each answer stays the text that PostgreSQL wrote, since Python would round its numbers."""
    query = StagedQuery.from_json(query_json)
    found = stages.Run(host, query, {"search_path": search_path}, threshold)
    if query.finish in (Finish.TRACE_OF_GRAPH, Finish.TRACE_OF_TABLES):
        rows = (
            f'"answer":{answer},"provenance":{json.dumps(value, ensure_ascii=False)}'
            for (answer,), value in found.traces()
        )
    elif query.finish is Finish.LEAVE_UNSOLVED:
        rows = (
            f'"answer":{answer},"prob":{prob!r}'
            if unsolved is None
            else f'"answer":{answer},"unsolved":"{unsolved.hex()}"'
            for (answer,), prob, unsolved in found.candidates()
        )
    else:
        rows = (
            f'"answer":{answer},"prob":{prob!r},"prob_low":{low!r},"prob_high":{high!r}'
            for (answer,), (prob, low, high) in found.answers()
        )
    return "[" + ",".join(f"{{{row}}}" for row in rows) + "]"
