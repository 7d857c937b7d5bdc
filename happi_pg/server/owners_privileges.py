"""Lists the derivations of a user's view for a role that may read the view but not its tables.

PostgreSQL reads those tables as the view's owner and runs all else as the caller. Here all of it runs
as the owner, so it is done only where that makes no difference and no code of another role could run.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Host
from happi_pg.engine.queries import hidden_reads, sql_statements
from happi_pg.engine.queries.catalog_lookup import OWN_PATH, CatalogLookup
from happi_pg.errors import LimitExceeded, Unsupported, WrongObject
from happi_pg.inference.provenance import packed
from happi_pg.packing import END, mark
from happi_pg.server import backend

_NAME = (
    "SELECT oid::regclass::text FROM pg_class WHERE oid = $1 AND (relkind = 'v' OR happi._source_of($1) IS NOT NULL)"
)

_MOST_BYTES = 1 << 30
_MOST_ROWS_PER_FETCH, _BYTES_PER_FETCH = 1_000, 1 << 20
_OTHER_WAYS = "Ask for SELECT on its tables, or for a SECURITY DEFINER function that calls happi_sql."


@contextmanager
def _as_owner(host: Host, view: int) -> Iterator[str]:
    """Switches to the view's owner, if that is safe. Gives a query for all of the view."""
    name = host.value(_NAME, ("oid", view))
    if name is None:
        raise WrongObject("that is not a view")
    # PostgreSQL checks the caller's privileges, and locks all that is read.
    host.run_once(f"SELECT * FROM {name} LIMIT 0")
    # An older snapshot would show the checks another view than the one that is read.
    CatalogLookup(host, OWN_PATH).described(view)
    if obstacle := host.value("SELECT happi._owners_privileges_obstacle($1)", ("oid", view)):
        raise Unsupported(
            f"the view {name} over uncertain rows is not supported with its owner's rights, since {obstacle}",
            hint=_OTHER_WAYS,
        )
    with backend.as_role(host.value("SELECT relowner FROM pg_class WHERE oid = $1", ("oid", view))):
        yield f"SELECT * FROM {name}"


def probability_columns(host: Host, view: int) -> list[bool]:
    """Which of the view's columns show a table's probability."""
    with _as_owner(host, view) as sql:
        return sql_statements.compiled(
            sql, CatalogLookup(host, OWN_PATH), lambda compiler: compiler.rows_for_owner()[1]
        )


def derivations(host: Host, view: int, extra_float_digits: str) -> list[str]:
    """JSON arrays of rows. A row has the texts of its columns and, last, one of its derivations without the END.

    All are read before any is returned, since a cursor left open would let the caller fetch the owner's rows.
    """
    lookup = CatalogLookup(host, OWN_PATH)
    with _as_owner(host, view) as sql:
        compiler, rows = sql_statements.compiled(sql, lookup, lambda compiler: (compiler, compiler.rows_for_owner()[0]))
        hidden_reads.check(lookup, compiler, rows)
        with host.locally_set({"extra_float_digits": extra_float_digits}):
            return _in_batches(host, f"SELECT * FROM ({rows}) r (cells, derivation)")


def _in_batches(host: Host, sql: str) -> list[str]:
    batches, total, count = [], 0, 1
    with closing(host.cursor(sql)) as cursor:
        while found := cursor.fetch(count):
            listed = [[*row["cells"], row["derivation"].hex()] for row in found if _may_hold(host, row["derivation"])]
            batches.append(json.dumps(listed, ensure_ascii=False))
            total += len(batches[-1])
            if total > _MOST_BYTES:
                raise LimitExceeded(
                    f"a view that is read with its owner's rights takes more than {_MOST_BYTES >> 20} MB,"
                    " which is the limit",
                    hint=_OTHER_WAYS,
                )
            size = len(batches[-1]) + sum(len(row["derivation"]) for row in found)
            count = max(1, min(2 * count, _MOST_ROWS_PER_FETCH, count * _BYTES_PER_FETCH // size))
    return batches


def _may_hold(host: Host, derivation: bytes) -> bool:
    """Whether a derivation is possible. A row that the view has in no world must stay hidden from the caller."""
    budget = settings.budget(host)
    return estimation.is_possible(packed.unpack(derivation + mark(END), budget), budget)
