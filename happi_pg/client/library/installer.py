"""db.install(): creates or upgrades the extension where the role can, and otherwise the core schema."""

from __future__ import annotations

from typing import Literal

import happi_pg
from happi_pg.client.cluster import scripts
from happi_pg.client.cluster.postgres import OLDEST_MAJOR
from happi_pg.client.driver.installation import UPDATE_EXTENSION
from happi_pg.client.driver.session import Session
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import NotPermitted, Unsupported, WrongState

_HAS_FILES = """
    SELECT EXISTS (SELECT FROM pg_catalog.pg_available_extension_versions WHERE name = 'happi' AND version = %s)
       AND EXISTS (SELECT FROM pg_catalog.pg_available_extensions WHERE name = 'plpython3u')
"""
_IS_SUPERUSER = "SELECT rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user"
_SCHEMA_OWNER = """
    SELECT nspowner::pg_catalog.regrole::pg_catalog.text, pg_catalog.pg_has_role(nspowner, 'USAGE')
    FROM pg_catalog.pg_namespace WHERE nspname = 'happi'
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
        session.installation.check_is_not_newer()
        session.set_local({"client_min_messages": "warning"})
        if session.installation.has_extension:
            _update_extension(session)
        elif session.value(_IS_SUPERUSER) and session.value(_HAS_FILES, happi_pg.__version__):
            session.host.send(f"CREATE EXTENSION happi VERSION {literal(happi_pg.__version__)} CASCADE")
        elif session.installation.core_version != happi_pg.__version__:
            _install_core(session)
        else:
            session.execute("SELECT happi._forget_claims()")
        session.check_installation()
        return "extension" if session.installation.has_extension else "core"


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
    is_new = session.installation.core_version is None
    _check_privileges(session)
    # As CREATE EXTENSION would run it.
    session.set_local(
        {"search_path": "pg_catalog, pg_temp", "standard_conforming_strings": "on", "check_function_bodies": "off"}
    )
    session.host.send(scripts.core_script(is_new=is_new))


def _check_privileges(session: Session) -> None:
    database, role = identifier(session.connection.info.dbname), session.value("SELECT current_user::text")
    if found := session.execute(_SCHEMA_OWNER).fetchone():
        owner, has_owners_privileges = found
        if not has_owners_privileges:
            raise NotPermitted(f"the schema happi belongs to the role {owner}", hint="Install as that role.")
    elif not session.value("SELECT pg_catalog.has_database_privilege(pg_catalog.current_database(), 'CREATE')"):
        raise NotPermitted(
            f"the role {identifier(role)} may not create the schema happi",
            hint=f"Ask for GRANT CREATE ON DATABASE {database} TO {identifier(role)}.",
        )
