"""The query operation of the SPARQL 1.1 Protocol."""

from __future__ import annotations

import re

from starlette.responses import Response

from happi_pg.client.driver.session import Session
from happi_pg.client.engines.questions import Question
from happi_pg.client.explorer.content import answer_listing
from happi_pg.client.explorer.endpoint import formats
from happi_pg.client.explorer.error_reports import BadRequest
from happi_pg.client.explorer.parameters import Parameters
from happi_pg.client.explorer.pool import Context
from happi_pg.errors import LimitExceeded, Unsupported

_QUALITY = re.compile(r";\s*q\s*=\s*([01](?:\.[0-9]*)?)")
_DEFAULT_GRAPH = """
    SELECT CASE WHEN to_regclass('triples') IS NULL AND count(*) = 1 THEN min(name) ELSE 'triples' END
    FROM happi.tables WHERE is_graph
"""


def _negotiate(accept: str) -> str:
    """Chooses the result format by HTTP content negotiation.

    A type has the quality of the most specific range that covers it.
    """
    qualities = {}
    for entry in (accept.lower() or "*/*").split(","):
        quality = _QUALITY.search(entry)
        qualities[entry.partition(";")[0].strip()] = float(quality[1]) if quality else 1.0

    def rank(media_type: str) -> tuple[float, bool]:
        ranges = (media_type, media_type.partition("/")[0] + "/*", "*/*")
        return next((qualities[each] for each in ranges if each in qualities), 0), media_type in qualities

    best = max(formats.WRITERS, key=rank)
    best_quality, _ = rank(best)
    if not best_quality:
        raise BadRequest(406, "no accepted format is supported", hint=f"Accept one of {', '.join(formats.WRITERS)}.")
    return best


def _question(session: Session, given: Parameters) -> Question:
    if "update" in given.values:
        raise Unsupported("SPARQL updates are not supported", hint="Write to the graph's table with SQL.")
    if dataset_parameters := given.values.keys() & {"default-graph-uri", "named-graph-uri"}:
        name = min(dataset_parameters)
        raise Unsupported(f"the parameter {name} is not supported", hint="Name a graph's table in the parameter graph.")
    return Question(given.text("query"), given.optional("graph") or session.value(_DEFAULT_GRAPH))


def respond(context: Context, given: Parameters) -> Response:
    media_type = _negotiate(given.headers.get("accept", ""))
    question = _question(context.engine.session, given)
    shape = context.engine.shape(question)
    found = answer_listing.listing(context.engine, question, shape, answer_listing.MOST_SENT, given.threshold)
    # No standard client would notice that a result was cut.
    if found.is_truncated:
        raise LimitExceeded(
            f"the query has more than {answer_listing.MOST_SENT:,} answers, which is the limit",
            hint='Add a LIMIT or the parameter threshold, or use "happi query".',
        )
    result, headers = formats.of_listing(found), {}
    if shape.is_ask:
        result = result._replace(boolean=bool(found.answers))
        probs = found.answers[0].probs if found.answers else (0.0, 0.0, 0.0)
        if found.answers or not given.threshold:
            headers = dict(zip(("Happi-Prob", "Happi-Prob-Low", "Happi-Prob-High"), map(repr, probs), strict=True))
    return Response(formats.WRITERS[media_type](result), headers=headers | {"Vary": "Accept"}, media_type=media_type)
