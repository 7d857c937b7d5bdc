"""What `happi doctor` needs to know from inside the server."""

from typing import Any

from happi_pg.engine import settings
from happi_pg.engine.host import Host
from happi_pg.engine.queries import compilers
from happi_pg.inference.solvers import factorisation, ganak
from happi_pg.inference.solvers.formula import of_clauses

_SECONDS_FOR_GANAK = 10


def _ganak_works() -> bool:
    count = ganak.start(of_clauses([frozenset({0}), frozenset({1})]), [0.5, 0.5], {}, 0.5)
    if not count:
        return False
    try:
        return count.result(_SECONDS_FOR_GANAK) == 0.75
    finally:
        count.close()


def report(host: Host) -> dict[str, Any]:
    """Fails if a setting is invalid or a library is missing."""
    settings.current(host)
    compilers.load_all(host)
    return {"kernel": factorisation.IS_COMPILED, "ganak": _ganak_works()}
