"""The definition of a live view, which any role may read from the catalog, as it may that of any view."""

from __future__ import annotations

import re

from happi_pg.engine.host import Host
from happi_pg.errors import WrongState

_QUERY = """
    SELECT pg_get_expr(adbin, adrelid) FROM pg_attribute JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = to_regclass('happi._view_' || $1) AND attname = 'query'
"""
_SETTINGS = """
    SELECT split_part(setting, '=', 1) AS name, substring(setting FROM '=(.*)') AS value
    FROM pg_proc, unnest(proconfig) setting
    WHERE oid = to_regproc('happi._view_' || $1 || '_call')
      -- Its owner could have added others.
      AND split_part(setting, '=', 1) = ANY (happi._settings_to_keep() || '{extra_float_digits, array_nulls}')
"""
# Those of happi._maintain.
MAINTENANCE_SETTINGS = {
    "standard_conforming_strings": "on",
    "transform_null_equals": "off",
    "quote_all_identifiers": "off",
}
# Without these, two scans of an unchanged table can give its rows in different orders.
ORDERLY_SCANS = {"max_parallel_workers_per_gather": "0", "synchronize_seqscans": "off"}


def depends_on_row_order(host: Host, view_name: str) -> bool:
    return bool(host.value("SELECT happi._depends_on_row_order($1::regclass)", ("text", view_name)))


def query_of(host: Host, view_id: str, name: str) -> str:
    default = host.value(_QUERY, ("text", view_id))
    if default is None:
        raise WrongState(
            f'the live view "{name}" came from a dump of an earlier version, and has not been used since',
            hint="Have its owner call happi_refresh on it.",
        )
    # Its owner could have made the default any expression, which must not run as the caller.
    if not re.fullmatch(r"E?'(?:[^']|'')*'::text", default):
        raise WrongState(f'the definition of the live view "{name}" is damaged', hint="Drop it, and create it again.")
    return str(host.run_once(f"SELECT {default} AS query")[0]["query"])


def settings_of(host: Host, view_id: str) -> dict[str, str]:
    """Those of its creation that could change its rows."""
    return {row["name"]: row["value"] for row in host.run(_SETTINGS, ("text", view_id))}
