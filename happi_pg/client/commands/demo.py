"""The paper's flights example, run for real in a transaction that is then undone."""

from __future__ import annotations

import secrets
import textwrap

from happi_pg.client import terminal
from happi_pg.client.commands import output
from happi_pg.client.driver.session import Session
from happi_pg.client.engines import choice
from happi_pg.errors import NeedsExtension

_ONE_STOP = "SELECT ?from ?to WHERE { ?from ?airline1 ?via . ?via ?airline2 ?to }"
_SHOW_VIEW = 'SELECT "from", "to", prob FROM likely ORDER BY prob DESC'
_STEPS = [
    (
        "A graph is a table. Each flight runs with its own probability.",
        "SELECT happi_create_graph('flights')",
        """
        INSERT INTO flights (subject, predicate, object, prob) VALUES
          ('SIN', 'A1', 'DEL', 0.8), ('SIN', 'A2', 'DEL', 0.7), ('DEL', 'A2', 'MUN', 0.6),
          ('MUN', 'A2', 'BAR', 0.8), ('MUN', 'A4', 'JFK', 0.6)
        RETURNING *""",
    ),
    (
        "How likely is each one-stop connection?",
        f"""
        SELECT answer, prob FROM happi_query(
          '{_ONE_STOP}', 'flights')
        ORDER BY prob DESC""",
    ),
    (
        "Why? Each probability is the value of a polynomial in the facts.",
        """
        SELECT a.subject, b.object, happi_poly(ARRAY[a.id, b.id]),
               happi_prob(ARRAY[a.id, b.id], ARRAY[a.prob, b.prob])
        FROM flights a JOIN flights b ON a.object = b.subject
        GROUP BY 1, 2 ORDER BY 4 DESC""",
    ),
    (
        "A live view keeps the connections that are at least 50% likely.",
        f"""
        SELECT happi_create_view('likely',
          '{_ONE_STOP}', 'flights', threshold => 0.5)""",
        _SHOW_VIEW,
    ),
    (
        "A plain INSERT adds a second flight from DEL to MUN, and the view follows.",
        "INSERT INTO flights (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2)",
        _SHOW_VIEW,
    ),
    (
        "It follows a changed probability too.",
        "UPDATE flights SET prob = 0.3 WHERE id = 4",
        _SHOW_VIEW,
    ),
    (
        "Any table can be uncertain, and plain SQL needs nothing new. Each closure holds with its own chance.",
        "CREATE TABLE closure (airport text PRIMARY KEY, chance float8)",
        "INSERT INTO closure VALUES ('DEL', 0.1), ('MUN', 0.25)",
        "SELECT happi_track('closure', prob => 'chance')",
        """
        SELECT answer, prob FROM happi_sql($$
          SELECT a.subject AS origin, b.object AS destination
          FROM flights a JOIN flights b ON a.object = b.subject
          WHERE a.object NOT IN (SELECT airport FROM closure) $$)
        ORDER BY prob DESC""",
    ),
]


def run(session: Session) -> None:
    with session.scratch():
        if not session.installation.has_extension:
            raise NeedsExtension("the demo", hint='Without --dsn, "happi demo" runs in a private cluster.')
        session.progress.stop()
        schema, path = f"happi_demo_{secrets.token_hex(4)}", choice.default(session).search_path
        session.execute(f"CREATE SCHEMA {schema}")
        session.set_local({"search_path": f"{schema}, {path}"})
        for explanation, *statements in _STEPS:
            terminal.console().print(f"\n-- {explanation}", style="bold", soft_wrap=True)
            for statement in statements:
                _show(session, textwrap.dedent(statement).strip())
    print()
    terminal.say('The demo has undone its changes. Try it yourself in "happi psql".')


def _show(session: Session, statement: str) -> None:
    terminal.console().print(f"{statement};", style="cyan", soft_wrap=True)
    result = session.execute(statement).pgresult
    if result and result.nfields and not statement.startswith("SELECT happi_"):
        fields = range(result.nfields)
        print()
        output.print_table(
            [(result.fname(field) or b"").decode() for field in fields],
            [[(result.get_value(row, field) or b"").decode() for field in fields] for row in range(result.ntuples)],
        )
