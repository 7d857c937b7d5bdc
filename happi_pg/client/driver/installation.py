"""What a database has of happi, and whether this library can work with it."""

from __future__ import annotations

import re
from typing import NamedTuple

import happi_pg
from happi_pg.errors import WrongState

# One row of an Installation's fields. It runs under any search path, and where nothing is installed.
PROBE = """
    SELECT e.extversion AS extension_version, e.extnamespace::pg_catalog.regnamespace::pg_catalog.text AS namespace,
           (SELECT pg_catalog.split_part(prosrc, '''', 2) FROM pg_catalog.pg_proc
            WHERE proname = '_version' AND pronamespace = pg_catalog.to_regnamespace('happi')) AS core_version,
           pg_catalog.to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL AS has_citus
    FROM (SELECT) o LEFT JOIN pg_catalog.pg_extension e ON e.extname = 'happi'
"""
UPDATE_EXTENSION = 'Run "happi install" on the server, then ALTER EXTENSION happi UPDATE.'


def version_key(version: str) -> list[int]:
    return list(map(int, re.findall("[0-9]+", version)))


class Installation(NamedTuple):
    extension_version: str | None
    # The schema of the extension's public functions, quoted.
    namespace: str | None
    core_version: str | None
    has_citus: bool = False

    @property
    def has_extension(self) -> bool:
        return self.extension_version is not None

    @property
    def version(self) -> str | None:
        return self.extension_version or self.core_version

    def check_is_not_newer(self) -> None:
        if self.version and version_key(self.version) > version_key(happi_pg.__version__):
            raise WrongState(
                f"the database has happi {self.version}, which is newer than this library, {happi_pg.__version__}",
                hint=f"Upgrade the Python package happi_pg to {self.version}.",
            )

    def check(self, database: str) -> None:
        """Raises an error unless the database has this very version."""
        if self.version is None:
            raise WrongState(
                f'the database "{database}" does not have the extension happi, nor its core schema',
                hint='Run "happi install --dsn DSN", or call db.install(). That runs CREATE EXTENSION happi where it '
                "can, and otherwise creates the core schema, which needs no superuser.",
            )
        self.check_is_not_newer()
        if self.version != happi_pg.__version__:
            core_hint = 'Run "happi install --dsn DSN", or call db.install(), as the role that installed it.'
            raise WrongState(
                f"the database has happi {self.version}, which is older than this library, {happi_pg.__version__}",
                hint=UPDATE_EXTENSION if self.has_extension else core_hint,
            )
