"""`happi doctor`: checks the installation and every view, and says how to mend each fault."""

from __future__ import annotations

import json
import shlex
from collections.abc import Iterator
from typing import NamedTuple

from psycopg import sql

import happi_pg
from happi_pg.client.cluster.postgres import OLDEST_MAJOR
from happi_pg.client.driver.session import Session
from happi_pg.client.engines import choice
from happi_pg.client.plain_text import visible
from happi_pg.errors import HappiError, InvalidValue
from happi_pg.wording import plural

OK, NOTE, FAULT = "ok", "note", "FAULT"
_EVENT_TRIGGERS = ("happi_on_ddl", "happi_on_drop", "happi_on_rewrite")
_INSTALL = 'Run "happi install" on the server, with --pg-config if it has several versions of PostgreSQL.'
_CREATE = "As a superuser: CREATE EXTENSION happi CASCADE; -- or as any role: happi install --dsn DSN"


class Finding(NamedTuple):
    verdict: str
    text: str
    remedy: str | None = None


def _describe(error: HappiError) -> str:
    return " ".join(filter(None, [f"{error}.", error.detail]))


def _plpython_remedy(session: Session) -> str:
    major = session.connection.info.server_version // 10_000
    return (
        f"On the server, install postgresql-plpython3-{major} (Debian, Ubuntu), "
        f"postgresql{major}-plpython3 (Red Hat, from postgresql.org) or postgresql-plpython (conda-forge)."
    )


def _check_extension(session: Session) -> Iterator[Finding]:
    major = session.connection.info.server_version // 10_000
    if major < OLDEST_MAJOR:
        yield Finding(FAULT, f"PostgreSQL {major} is too old", f"Upgrade to {OLDEST_MAJOR} or later.")
        return
    yield Finding(OK, f"PostgreSQL {major}, database {session.connection.info.dbname}")
    if session.installation.core_version and not session.installation.has_extension:
        yield from _check_core(session)
        return
    available: dict[str, str] = dict(
        session.execute("SELECT name, default_version FROM pg_available_extensions").fetchall()
    )
    created = session.value("SELECT extversion FROM pg_extension WHERE extname = 'happi'")
    if "plpython3u" not in available:
        yield Finding(FAULT, "the server has no PL/Python", _plpython_remedy(session))
    if "happi" not in available:
        yield Finding(FAULT, "the server does not have happi's files", _INSTALL)
    elif available["happi"] != happi_pg.__version__:
        yield Finding(NOTE, f"the server has happi {available['happi']}, and this command is {happi_pg.__version__}")
    if not created:
        yield Finding(FAULT, "the database does not have the extension", _CREATE)
    elif available.get("happi", created) != created:
        text = f"the extension is at version {created}, and the server has {available['happi']}"
        yield Finding(FAULT, text, "As a superuser: ALTER EXTENSION happi UPDATE;")
    else:
        yield Finding(OK, f"extension happi {created}")


def _check_core(session: Session) -> Iterator[Finding]:
    try:
        session.installation.check(session.connection.info.dbname)
    except HappiError as error:
        yield Finding(FAULT, str(error), error.hint)
        return
    yield Finding(OK, f"core schema of happi {happi_pg.__version__}, so inference runs in the client")
    from happi_pg.client.engines import streaming

    if not streaming.IS_COMPILED:
        remedy = "Install a C compiler and Python's headers, and reinstall happi_pg."
        yield Finding(NOTE, "the compiled kernel is missing, so inference is slower", remedy)
    yield from _check_views(session)


def _check_python(session: Session) -> Iterator[Finding]:
    try:
        health = session.value("SELECT happi._read('health', '[]')::json")
    except HappiError as error:
        remedy = "Correct the setting." if error.sqlstate == InvalidValue.sqlstate else _INSTALL
        # The database still lists the language when its library is gone.
        lacks_plpython = "/plpython3" in str(error)
        yield Finding(FAULT, _describe(error), _plpython_remedy(session) if lacks_plpython else remedy)
        return
    yield Finding(OK, "the server's Python loads happi and its libraries")
    if not health["kernel"]:
        remedy = 'Install a C compiler and Python\'s headers, reinstall happi_pg, and run "happi install".'
        yield Finding(NOTE, "the compiled kernel is missing, so inference is slower", remedy)
    if not health["ganak"]:
        remedy = 'Install the Python interpreter of PL/Python\'s version, and run "happi install" with pip at hand.'
        yield Finding(NOTE, "Ganak does not run, so fewer of the hardest answers are exact", remedy)


def _check_citus_workers(session: Session) -> Iterator[Finding]:
    if not session.value("SELECT to_regclass('pg_catalog.pg_dist_node')"):
        return
    wanted = session.value("SELECT extversion FROM pg_extension WHERE extname = 'happi'")
    ask = "SELECT nodename, nodeport, success, result FROM pg_catalog.run_command_on_workers(%s) ORDER BY 1, 2"
    try:
        versions = session.execute(ask, ["SELECT max(extversion) FROM pg_extension WHERE extname = 'happi'"]).fetchall()
        healths = {
            (host, port): rest for host, port, *rest in session.execute(ask, ["SELECT happi._read('health', '[]')"])
        }
    except HappiError as error:
        yield Finding(FAULT, f"the workers could not be asked: {_describe(error)}")
        return
    for host, port, is_reached, version in versions:
        node, (is_healthy, health_report) = f"worker {host}:{port}", healths.get((host, port), (False, "it is gone"))
        if not is_reached:
            yield Finding(FAULT, f"{node} does not answer: {version}", "Start it, or check its address.")
        elif not version:
            yield Finding(FAULT, f"{node} does not have the extension", f"{_INSTALL} Then CREATE EXTENSION there.")
        elif version != wanted:
            yield Finding(FAULT, f"{node} has happi {version}, not {wanted}", f"{_INSTALL} Then ALTER EXTENSION there.")
        elif not is_healthy:
            yield Finding(FAULT, f"{node}: {health_report}", _INSTALL)
        else:
            yield Finding(OK, f"{node} has happi {version}")


def _check_event_triggers(session: Session) -> Iterator[Finding]:
    for name in _EVENT_TRIGGERS:
        if not session.value("SELECT evtenabled IN ('A', 'O') FROM pg_event_trigger WHERE evtname = %s", name):
            yield Finding(FAULT, f"the event trigger {name} is off", f"ALTER EVENT TRIGGER {name} ENABLE ALWAYS;")


def _refresh_commands(session: Session, name: str) -> tuple[str, str]:
    """What refreshes a view, and what rebuilds it."""
    if not session.installation.has_extension:
        return f"happi refresh {shlex.quote(name)}", f"happi refresh --rebuild {shlex.quote(name)}"
    return f"SELECT happi_refresh({sql.quote(name)});", f"SELECT happi_refresh({sql.quote(name)}, rebuild => true);"


def _check_view(session: Session, name: str) -> Finding:
    try:
        with session.writing(checks_version=False):
            engine = choice.default(session)
            pending = json.loads(engine.view_action(name, "describe")[0])["pending_changes"]
            found = map(json.loads, engine.view_action(name, "verify"))
            problems = [(row["problem"], row.get("answer") is None) for row in found]
    except HappiError as error:
        return Finding(FAULT, f"view {name}: {_describe(error)}", "Drop the view and create it again.")
    refresh, rebuild = _refresh_commands(session, name)
    if setup_problems := [problem for problem, is_of_setup in problems if is_of_setup]:
        return Finding(FAULT, f"view {name}: {setup_problems[0]}", refresh)
    if problems and session.value("SELECT mode = 'manual' FROM happi._views WHERE relation = %s::regclass", name):
        return Finding(NOTE, f"view {name} is manual, and its tables have changed since its refresh", refresh)
    if pending:
        return Finding(NOTE, f"view {name} has {pending:,} pending changes, so its rows were not judged", refresh)
    if problems:
        text = f"view {name} differs from a fresh evaluation in {plural(len(problems), 'row')}"
        return Finding(FAULT, text, rebuild)
    return Finding(OK, f"view {name}")


def _check_views(session: Session) -> Iterator[Finding]:
    with session.writing(checks_version=False):
        own = {view.name for view in choice.default(session).own_views()}
    for (name,) in session.execute(
        "SELECT relation::text FROM happi._views JOIN pg_class c ON c.oid = relation ORDER BY 1"
    ).fetchall():
        yield _check_view(session, name) if name in own else Finding(NOTE, f"view {name} belongs to another role")
    for (function,) in session.execute(
        """SELECT oid::regproc::text FROM pg_proc, substring(proname FROM '^_view_([0-9a-f]{12})_trigger$') id
           WHERE pronamespace = 'happi'::regnamespace AND id NOT IN (SELECT v.id FROM happi._views v) AND id <> ''"""
    ).fetchall():
        text = "a live view was restored only in part, and no table follows its triggers"
        yield Finding(FAULT, text, f"DROP FUNCTION {function} CASCADE; -- then create the view again")


def _findings(session: Session) -> Iterator[Finding]:
    session.probe()
    yield from _check_extension(session)
    if session.installation.has_extension:
        python = list(_check_python(session))
        yield from python
        yield from _check_citus_workers(session)
        yield from _check_event_triggers(session)
        if python[0].verdict != FAULT:
            yield from _check_views(session)


def run(session: Session) -> bool:
    """Prints each finding, and returns whether none is a fault."""
    is_healthy = True
    for verdict, text, remedy in _findings(session):
        print(f"{verdict:<6}{visible(text)}", flush=True)
        if remedy:
            print(f"      {visible(remedy)}")
        if verdict == FAULT:
            is_healthy = False
    return is_healthy
