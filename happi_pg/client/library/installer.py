"""db.install(): creates or upgrades the extension where the role can, and otherwise the core schema."""

from __future__ import annotations

from typing import Literal

import happi_pg
from happi_pg.client.cluster import scripts
from happi_pg.client.cluster.postgres import OLDEST_MAJOR
from happi_pg.client.driver.installation import UPDATE_EXTENSION
from happi_pg.client.driver.session import Session
from happi_pg.engine.host import DatabaseError
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import NotPermitted, SnapshotTooOld, Unsupported, WrongState

_HAS_FILES = """
    SELECT EXISTS (SELECT FROM pg_catalog.pg_available_extension_versions WHERE name = 'happi' AND version = %s)
       AND EXISTS (SELECT FROM pg_catalog.pg_available_extensions WHERE name = 'plpython3u')
"""
_IS_SUPERUSER = "SELECT rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user"
_SCHEMA = """
    SELECT nspowner::regrole::text, has_schema_privilege(oid, 'CREATE') AND has_schema_privilege(oid, 'USAGE'),
           EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid, deptype) = (n.tableoid, n.oid, 'n'))
    FROM pg_namespace n WHERE nspname = 'happi'
"""
_HAS_CORE_BY_NOW = """
    SELECT CASE WHEN pg_catalog.has_schema_privilege(pg_catalog.to_regnamespace('happi'), 'USAGE')
                THEN pg_catalog.to_regprocedure('happi._version()') IS NOT NULL END
"""
_CORE_OWNER = """
    SELECT pg_get_userbyid(proowner)::text FROM pg_proc
    WHERE proname = '_version' AND pronamespace = 'happi'::regnamespace
"""


def install(session: Session) -> Literal["extension", "core"]:
    """Returns which of the two the database then has."""
    with session.writing(checks_version=False):
        major = session.connection.info.server_version // 10_000
        if major < OLDEST_MAJOR:
            raise Unsupported(f"happi needs PostgreSQL {OLDEST_MAJOR} or later, and this is {major}")
        # Two jobs that start together both install.
        session.execute("SELECT pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext('happi'), 0)")
        session.probe()
        _check_probe_is_fresh(session)
        session.installation.check_is_not_newer()
        session.set_local({"client_min_messages": "warning"})
        if session.installation.has_extension:
            _update_extension(session)
        elif session.value(_IS_SUPERUSER) and session.value(_HAS_FILES, happi_pg.__version__) and _has_python(session):
            _create_extension(session)
        else:
            _install_core(session)
        session.check_installation()
        return "extension" if session.installation.has_extension else "core"


def _check_probe_is_fresh(session: Session) -> None:
    """Under REPEATABLE READ it would miss what another job installed while this one waited."""
    if session.installation.version is None and session.value(_HAS_CORE_BY_NOW):
        raise SnapshotTooOld(
            "could not serialize access: another transaction has installed happi since this one's snapshot",
            hint="Retry.",
        )


def _has_python(session: Session) -> bool:
    """A server can list PL/Python and yet lack its library, or forbid it."""
    try:
        with session.attempt():
            session.host.send("CREATE EXTENSION IF NOT EXISTS plpython3u; DO LANGUAGE plpython3u 'pass'")
    except DatabaseError as error:
        if not error.is_about_the_statement:
            raise
        session.host.warning(
            "PL/Python does not work on this server, so the database has only the core schema",
            "Once it works, install again. The extension keeps your tables and views.",
            detail=str(error),
        )
        return False
    return True


def _create_extension(session: Session) -> None:
    """It takes over a core schema, if there is one."""
    # For a role named happi, the usual search path starts with the core schema.
    is_in_core = session.value("SELECT pg_catalog.current_schema() = 'happi'")
    schema = "SCHEMA public" if is_in_core else ""
    session.host.send(f"CREATE EXTENSION happi {schema} VERSION {literal(happi_pg.__version__)}")
    # This raises an error, which says why, if the server cannot import the package.
    session.host.send("SELECT happi._fail() WHERE happi._load() IS NOT NULL")


def _update_extension(session: Session) -> None:
    present = session.installation.extension_version
    if present == happi_pg.__version__:
        return
    if not session.value(_HAS_FILES, happi_pg.__version__):
        raise WrongState(
            f"the database has the extension happi {present}, and the server lacks the files of {happi_pg.__version__}",
            hint=UPDATE_EXTENSION,
        )
    if not session.value(_IS_SUPERUSER):
        raise NotPermitted(
            f"only a superuser can update the extension happi from {present} to {happi_pg.__version__}",
            hint="Ask one to run ALTER EXTENSION happi UPDATE.",
        )
    session.host.send(f"ALTER EXTENSION happi UPDATE TO {literal(happi_pg.__version__)}")


def _install_core(session: Session) -> None:
    # As CREATE EXTENSION would run it.
    session.set_local(
        {"search_path": "pg_catalog, pg_temp", "standard_conforming_strings": "on", "check_function_bodies": "off"}
    )
    role, present = session.value("SELECT current_user::text"), session.installation.core_version
    if present is None:
        _check_can_create(session, identifier(role))
        session.host.send(scripts.core_script())
        return
    # Any other role would own what it adds, and would run the owner's code with its own privileges.
    owner = session.value(_CORE_OWNER)
    if present == happi_pg.__version__:
        if role == owner:
            session.execute("SELECT happi._forget_claims()")
    elif role == owner:
        session.host.send(scripts.core_script(present))
    else:
        raise NotPermitted(
            f"only the role {identifier(owner)}, which installed it, can upgrade the core schema from {present}",
            hint="Install as that role.",
        )


def _check_can_create(session: Session, role: str) -> None:
    if found := session.execute(_SCHEMA).fetchone():
        owner, may_create, has_objects = found
        if not may_create:
            raise NotPermitted(
                f"the schema happi belongs to the role {owner}",
                hint=f"Install as that role, or ask for ALTER SCHEMA happi OWNER TO {role}.",
            )
        if has_objects:
            raise WrongState("the schema happi holds other objects", hint="Move them, or rename the schema.")
    elif not session.value("SELECT has_database_privilege(current_database(), 'CREATE')"):
        raise NotPermitted(
            f"the role {role} may not create the schema happi",
            hint=f"Ask for CREATE SCHEMA happi AUTHORIZATION {role}, "
            f"or for GRANT CREATE ON DATABASE {identifier(session.connection.info.dbname)} TO {role}.",
        )
