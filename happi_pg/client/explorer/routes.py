"""The explorer's HTTP routes, with the checks of each request's host and token."""

from __future__ import annotations

import mimetypes
import secrets
from collections.abc import Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from happi_pg.client.explorer import error_reports, parameters
from happi_pg.client.explorer.content import (
    answer_details,
    answer_listing,
    example,
    overview,
    view_listing,
    what_if_analysis,
)
from happi_pg.client.explorer.endpoint import protocol
from happi_pg.client.explorer.error_reports import BadRequest, Message
from happi_pg.client.explorer.parameters import Parameters
from happi_pg.client.explorer.pool import Context, Pool
from happi_pg.errors import HappiError

_STATIC = Path(__file__).with_name("static")
_CHALLENGE = {"WWW-Authenticate": "Bearer"}

# Returns a response, or what to send as JSON.
Handler = Callable[[Context, Parameters], object]


def _as_json(failure: Message, status: int) -> Response:
    return JSONResponse(failure, status)


def _as_text(failure: Message, status: int) -> Response:
    return PlainTextResponse("".join(f"{failure[k]}\n" for k in ("message", "detail", "hint") if failure[k]), status)


def _download(context: Context, given: Parameters) -> Response:
    if view := given.optional("view"):
        listing = view_listing.listing(context.engine, view, answer_listing.MOST_SENT)
    else:
        shape = context.engine.shape(given.question)
        listing = answer_listing.listing(context.engine, given.question, shape, answer_listing.MOST_SENT)
    headers = {"Happi-Cut-To": str(answer_listing.MOST_SENT)} if listing.lacks_some_above(given.threshold) else {}
    return Response(answer_listing.as_csv(listing, given.threshold), headers=headers, media_type="text/csv")


def application(pool: Pool, token: str) -> Starlette:
    # Browsers refuse a module of another type, and some systems' tables name one.
    mimetypes.add_type("text/javascript", ".js")
    traces = what_if_analysis.Traces()

    def has_token(given: Parameters) -> bool:
        return any(secrets.compare_digest(offered.encode(), token.encode()) for offered in given.tokens)

    async def page(request: Request) -> Response:
        if has_token(Parameters({"token": request.query_params.getlist("token")}, request.headers)):
            return FileResponse(_STATIC / "index.html")
        return FileResponse(_STATIC / "locked.html", 401, _CHALLENGE)

    def route(path: str, handler: Handler, *, is_protocol: bool = False, writes: bool = False) -> Route:
        async def respond(request: Request) -> Response:
            def work(context: Context) -> Response:
                result = handler(context, given)
                return result if isinstance(result, Response) else JSONResponse(result)

            given = Parameters({}, {})
            try:
                given = await parameters.read(request)
                if not has_token(given):
                    raise BadRequest(401, "the token is missing or wrong", hint='It is in what "happi ui" printed.')
                return await pool.run(work, request.is_disconnected, writes=writes)
            except ClientDisconnect:
                return Response(status_code=400)
            except HappiError as error:
                failure = error_reports.of_error(error, "".join(given.values.get("query", [])))
                response = (_as_text if is_protocol else _as_json)(failure, error_reports.status_of(error))
                if response.status_code == 401:
                    response.headers.update(_CHALLENGE)
                return response

        return Route(path, respond, methods=["GET", "POST"] if is_protocol else ["POST"])

    def explanation(context: Context, given: Parameters) -> object:
        engine, answer = context.engine, given.text("answer")
        view = given.optional("view")
        question, answer = view_listing.as_asked(engine, view, answer) if view else (given.question, answer)
        return answer_details.explained(engine, question, answer, traces)

    def what_if(context: Context, given: Parameters) -> object:
        return what_if_analysis.what_if(context.engine, traces.get(given.text("trace")), given.changes)

    routes = [
        Route("/", page),
        Mount("/static", StaticFiles(directory=_STATIC)),
        route("/api/catalog", lambda context, _: overview.described(context.engine)),
        route("/api/example", lambda context, _: example.create(context.engine), writes=True),
        route("/api/answers", lambda context, given: answer_listing.of_query(context, given.question)),
        route("/api/view", lambda context, given: view_listing.shown(context.engine, given.text("view"))),
        route("/api/csv", _download),
        route("/api/explanation", explanation),
        route("/api/what-if", what_if),
        route("/sparql", protocol.respond, is_protocol=True),
    ]
    # Without this check, a site could reach the explorer by pointing its own name at 127.0.0.1.
    host_check = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"], www_redirect=False)
    return Starlette(routes=routes, middleware=[host_check])
