"""The flights example, for a database with nothing to look at. It is all that the explorer ever writes."""

from __future__ import annotations

from happi_pg.client.engines.base import Engine
from happi_pg.client.library.database import Database

_ONE_STOP = """SELECT ?from ?to WHERE {
  ?from ?airline1 ?via .
  ?via ?airline2 ?to
}"""
_DATA = """
    INSERT INTO flights (subject, predicate, object, prob) VALUES
      ('SIN', 'A1', 'DEL', 0.8), ('SIN', 'A2', 'DEL', 0.7), ('DEL', 'A2', 'MUN', 0.6),
      ('MUN', 'A2', 'BAR', 0.8), ('MUN', 'A4', 'JFK', 0.6);
    CREATE TABLE closure (airport text PRIMARY KEY, chance float8);
    INSERT INTO closure VALUES ('DEL', 0.1), ('MUN', 0.25)
"""


def create(engine: Engine) -> dict[str, str]:
    """Creates the example's tables and view, and returns a first query for the page."""
    db = Database(engine.session)
    db.create_graph("flights")
    engine.session.execute(_DATA)
    db.track("closure", prob="chance")
    db.create_view("one_stop", _ONE_STOP, graph="flights")
    return {"graph": "flights", "query": _ONE_STOP}
