"""Probabilities of SQL and SPARQL answers over uncertain rows in PostgreSQL.

    import happi_pg as happi

    with happi.connect(dsn) as db:
        db.sql("SELECT l FROM link WHERE r = $1", [7], threshold=0.5).to_pandas()

Only the names in `__all__` are public. Each is imported on first use, since the server loads this package too, and has
no psycopg.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.3.0"
__all__ = ["Database", "Error", "Explanation", "Notice", "Result", "Warning", "__version__", "connect"]

if TYPE_CHECKING:
    from happi_pg.client.library.database import Database, connect
    from happi_pg.client.library.explained import Explanation
    from happi_pg.client.results.result import Result
    from happi_pg.errors import HappiError as Error
    from happi_pg.errors import HappiNotice as Notice
    from happi_pg.errors import HappiWarning as Warning
else:
    _PLACES = {
        "connect": ("client.library.database", "connect"),
        "Database": ("client.library.database", "Database"),
        "Explanation": ("client.library.explained", "Explanation"),
        "Result": ("client.results.result", "Result"),
        "Error": ("errors", "HappiError"),
        "Notice": ("errors", "HappiNotice"),
        "Warning": ("errors", "HappiWarning"),
    }

    def __getattr__(name: str) -> object:
        if name not in _PLACES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _PLACES[name]
        return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)

    def __dir__() -> list[str]:
        return __all__
