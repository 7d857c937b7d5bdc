"""The loader's --symmetric and --functional, each of which adds a column and declares it, and its warnings."""

from __future__ import annotations

from psycopg import sql

from happi_pg.client.commands.load_target import TERMS, Target
from happi_pg.client.connection import value
from happi_pg.errors import InvalidValue, WrongState, excerpt
from happi_pg.loading.options import Options, Report

_PAIR, _FLAG = "same_fact", "functional"

# The nth listing of a triple with a score goes with the nth of its reverse.
_PAIRS = """
    SELECT min(happi_id) AS id, (array_agg(s ORDER BY happi_id))[1] AS s, p, (array_agg(o ORDER BY happi_id))[1] AS o,
           max(happi_prob) AS prob, count(*) AS listings, CASE WHEN bool_or(s <> o) THEN gen_random_uuid() END AS pair
    FROM (SELECT {subject} AS s, {predicate} AS p, {object} AS o, happi_prob, happi_id,
                 row_number() OVER (PARTITION BY {subject}, {predicate}, {object}, happi_prob ORDER BY happi_id) AS nth
          FROM pg_temp.happi_read) r
    GROUP BY least(s, o), greatest(s, o), p
"""
_DISAGREEING = """
    SELECT a.s::text, a.p::text, a.o::text, a.prob, b.prob, count(*) OVER ()
    FROM pg_temp.happi_pairs a JOIN pg_temp.happi_pairs b ON (a.s, a.p, a.o) = (b.o, b.p, b.s)
    WHERE a.listings = 1 AND b.listings = 1 AND a.id < b.id AND a.s <> a.o ORDER BY a.id LIMIT 1
"""
_BOTH_DIRECTIONS = """
    TRUNCATE pg_temp.happi_read;
    INSERT INTO pg_temp.happi_read
    SELECT ends.s, p, ends.o, prob, {last_id} + row_number() OVER (ORDER BY id, is_reverse), pair
    FROM pg_temp.happi_pairs f, LATERAL (VALUES (f.s, f.o, false), (f.o, f.s, true)) ends (s, o, is_reverse)
    WHERE f.s <> f.o OR NOT is_reverse;
    DROP TABLE pg_temp.happi_pairs
"""
_REPEATS_AND_REVERSALS = """
    SELECT count(*) FILTER (WHERE forward > 1) + count(*) FILTER (WHERE backward > 1),
           count(*) FILTER (WHERE forward > 0 AND backward > 0), count(*) FILTER (WHERE a <> b)
    FROM (SELECT least(s, o) AS a, greatest(s, o) AS b,
                 count(*) FILTER (WHERE s <= o) AS forward, count(*) FILTER (WHERE s > o) AS backward
          FROM (SELECT {subject}::text COLLATE "C", {predicate}::text COLLATE "C", {object}::text COLLATE "C"
                FROM {table} WHERE {id} > {last_id}) facts (s, p, o)
          GROUP BY 1, 2, p) pairs
"""


def _columns(target: Target, options: Options) -> tuple[list[str] | None, list[str] | None]:
    """What happi_correlate is to be given."""
    layout = target.layout
    subject, predicate = layout.names["subject"], layout.names["predicate"]
    return (
        [subject, predicate, _FLAG] if options.functional else layout.exclusive_by,
        [_PAIR, predicate] if options.symmetric else layout.together_by,
    )


def _correlate(target: Target, exclusive_by: list[str] | None, together_by: list[str] | None) -> None:
    table = target.layout.table.as_string()
    target.connection.execute("SELECT happi_correlate(%s, %s, %s)", [table, exclusive_by, together_by])


def _expression(target: Target, column: str) -> str | None:
    """Empty for a column that is not generated, and None if there is no such column."""
    found: str | None = value(
        target.connection,
        """SELECT CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) ELSE '' END
           FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
           WHERE attrelid = %s::regclass AND attname = %s""",
        target.layout.table.as_string(),
        column,
    )
    return found


def prepare(target: Target, options: Options) -> None:
    """Before any row is written."""
    layout = target.layout
    for present, wanted in zip((layout.exclusive_by, layout.together_by), _columns(target, options), strict=True):
        if present and present != wanted:
            raise WrongState(
                f"the graph's rows already depend on each other by ({', '.join(present)})",
                hint="Leave the option out and fill those columns yourself, or undo that with happi_correlate.",
            )
    if options.symmetric:
        target.pair_column = _PAIR
        if _expression(target, _PAIR) is None:
            target.connection.execute(target.sql(f"ALTER TABLE {{table}} ADD {_PAIR} uuid"))
    if options.functional:
        _flag_predicates(target, [cell for name in options.functional for cell in _spellings(name)])


def _spellings(predicate: str) -> list[str]:
    return [predicate, predicate[1:-1] if predicate.startswith("<") and predicate.endswith(">") else f"<{predicate}>"]


def _flag_predicates(target: Target, cells: list[str]) -> None:
    """The column is generated, so that it holds for whoever writes the graph later."""
    earlier = _expression(target, _FLAG)
    if earlier == "":
        raise WrongState(f'the graph has a column "{_FLAG}" of its own', hint="Rename it, or call happi_correlate.")
    before = sql.SQL(earlier or "NULL::boolean")
    covered = "SELECT every(({before}) IS TRUE) FROM unnest({cells}::text[]) c ({predicate})"
    if value(target.connection, target.sql(covered, before=before, cells=cells)):
        return
    if earlier:
        _correlate(target, None, target.layout.together_by)
    change = f"""ALTER TABLE {{table}} {f"DROP {_FLAG}," * bool(earlier)} ADD {_FLAG} boolean
                 GENERATED ALWAYS AS ({{before}} OR nullif({{predicate}}::text = ANY ({{cells}}::text[]), false))
                 STORED"""
    target.connection.execute(target.sql(change, before=before, cells=cells))


def add_reverses(target: Target, options: Options, report: Report) -> int:
    """Makes each staged fact two rows. Returns how many rows are then staged."""
    run, merges = target.connection.execute, options.duplicates == "max"
    run(target.sql(f"CREATE TEMP TABLE happi_pairs AS {_PAIRS}{', happi_prob, nth' * (not merges)}"))
    for s, p, o, forward, backward, count in [] if merges else run(_DISAGREEING):
        raise report.fault(
            None,
            f"{excerpt(s)} {excerpt(p)} {excerpt(o)} has the score {forward}, but its reverse has {backward}"
            + f", and {count - 1:,} more pairs differ" * (count > 1),
            "Pass --duplicates max to keep the higher, or leave out --symmetric if the directions are separate facts.",
        )
    report.detected.append(
        f"{value(target.connection, 'SELECT count(pair) FROM pg_temp.happi_pairs'):,} symmetric pairs"
    )
    run(target.sql(_BOTH_DIRECTIONS, last_id=target.last_id))
    one_way = f"""SELECT FROM {{table}} JOIN pg_temp.happi_read USING ({TERMS})
                  WHERE {_PAIR} IS NULL AND happi_pair IS NOT NULL LIMIT 1"""
    if merges and run(target.sql(one_way)).rowcount:
        raise WrongState(
            "--duplicates max cannot merge a symmetric fact with one that the graph holds in one direction",
            hint="Load all the files with --symmetric.",
        )
    return int(value(target.connection, "SELECT count(*) FROM pg_temp.happi_read"))


def declare(target: Target, options: Options) -> None:
    """After the rows are written, when one check and one sort serve them all."""
    for name in options.functional:
        held = target.sql(
            "SELECT EXISTS (SELECT 1 FROM {table} WHERE {predicate}::text = ANY ({c}))", c=_spellings(name)
        )
        if not value(target.connection, held):
            common = "SELECT ARRAY(SELECT {predicate}::text FROM {table} GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 8)"
            raise InvalidValue(
                f"--functional names the predicate {excerpt(name)}, which no fact has",
                hint=f"The commonest are: {', '.join(map(excerpt, value(target.connection, target.sql(common))))}.",
            )
    if options.symmetric or options.functional:
        _correlate(target, *_columns(target, options))


def warn(target: Target, options: Options, report: Report) -> None:
    counts = target.connection.execute(target.sql(_REPEATS_AND_REVERSALS, last_id=target.last_id))
    repeats, reversed_pairs, pairs = counts.fetchall()[0]
    if repeats:
        report.warnings.append(
            f"{repeats:,} triple{'s repeat and count' if repeats > 1 else ' repeats and counts'} as independent "
            "evidence; to keep only the likeliest of each, pass --duplicates max"
        )
    if reversed_pairs and 2 * reversed_pairs >= pairs and not options.symmetric:
        report.warnings.append(
            f"{reversed_pairs:,} of {pairs:,} pairs are listed in both directions; "
            "the two will count as independent facts, unless you pass --symmetric"
        )
