"""Chooses where the engine runs."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Literal

from happi_pg.client.driver.session import Session
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.in_server import InServer
from happi_pg.client.engines.questions import Question, Request
from happi_pg.client.results.columns import Column, of_answers
from happi_pg.errors import NeedsExtension

if TYPE_CHECKING:
    from happi_pg.client.engines.in_client import InClient

Inference = Literal["auto", "server", "client"]


def default(session: Session) -> Engine:
    """The extension where there is one. Its triggers and the views' owners' functions must do all that writes."""
    return InServer(session) if session.installation.has_extension else _in_client(session)


def for_inference(session: Session, inference: Inference) -> Engine:
    if inference == "server" and not session.installation.has_extension:
        raise NeedsExtension('inference="server"', hint='Connect with inference="auto".')
    return _in_client(session) if inference == "client" else default(session)


def columns(session: Session, inference: Inference, question: Question, request: Request) -> list[Column]:
    """A plain join is quicker in the client, which groups its rows meanwhile. But they must not cross a network."""
    if request.is_expected and question.graph is not None:
        return _expected_in_sparql(for_inference(session, inference), question, request)
    present = session.installation
    if inference == "auto" and present.has_extension and not present.has_citus and _is_local(session):
        found = _in_client(session).columns_if_quicker(question, request)
        if found is not None:
            return found
    return for_inference(session, inference).columns(question, request)


def _expected_in_sparql(engine: Engine, question: Question, request: Request) -> list[Column]:
    """Only the answers' JSON says which variables hold numbers, and which terms."""
    names = engine.shape(question).columns
    answers = [
        (json.loads(a.json, parse_int=float), a.probs) for a in engine.answers(question, request, is_sorted=False)
    ]
    are_numbers = [all(isinstance(found.get(name, 0.0), float) for found, _ in answers) for name in names]
    types = ["double precision" if is_number else "text" for is_number in are_numbers]
    return of_answers(names, types, (([found.get(name) for name in names], probs) for found, probs in answers))


def _is_local(session: Session) -> bool:
    return session.connection.info.hostaddr in ("", "127.0.0.1", "::1")


def _in_client(session: Session) -> InClient:
    # It imports the whole engine, which a client of the extension can do without.
    from happi_pg.client.engines.in_client import InClient

    return InClient(session)
