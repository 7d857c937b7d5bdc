"""The loader's options --symmetric and --functional, and its warnings about facts that look dependent.

Each option adds a column to the graph and declares it with happi_correlate. Under --symmetric, a triple and its reverse
are one fact. Under --functional, the objects of one subject are mutually exclusive.
"""

from __future__ import annotations

from psycopg import sql

from happi_pg.client.graph_loading.graph_writer import TERMS, GraphWriter
from happi_pg.errors import InvalidValue, WrongState, excerpt
from happi_pg.loading.options import Options, Report

_PAIR_COLUMN, _FUNCTIONAL_COLUMN = "same_fact", "functional"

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


def _dependence_columns(writer: GraphWriter, options: Options) -> tuple[list[str] | None, list[str] | None]:
    """Returns the arguments `exclusive_by` and `together_by` for happi_correlate."""
    layout = writer.layout
    subject, predicate = layout.names["subject"], layout.names["predicate"]
    return (
        [subject, predicate, _FUNCTIONAL_COLUMN] if options.functional else layout.exclusive_by,
        [_PAIR_COLUMN, predicate] if options.symmetric else layout.together_by,
    )


def _correlate(writer: GraphWriter, exclusive_by: list[str] | None, together_by: list[str] | None) -> None:
    writer.engine.change("correlate", writer.engine.oid_of(writer.layout.table.as_string()), exclusive_by, together_by)


def _generation_expression(writer: GraphWriter, column: str) -> str | None:
    """Returns a generated column's expression, an empty string for an ordinary column, and None if there is no such
    column.
    """
    found: str | None = writer.session.value(
        """SELECT CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) ELSE '' END
           FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
           WHERE attrelid = %s::regclass AND attname = %s""",
        writer.layout.table.as_string(),
        column,
    )
    return found


def prepare(writer: GraphWriter, options: Options) -> None:
    """Adds the columns that the options need. Call it before any row is written."""
    layout = writer.layout
    for present, wanted in zip(
        (layout.exclusive_by, layout.together_by), _dependence_columns(writer, options), strict=True
    ):
        if present and present != wanted:
            raise WrongState(
                f"the graph's rows already depend on each other by ({', '.join(present)})",
                hint="Leave the option out and fill those columns yourself, or undo that with happi_correlate.",
            )
    if options.symmetric:
        writer.pair_column = _PAIR_COLUMN
        if _generation_expression(writer, _PAIR_COLUMN) is None:
            writer.session.execute(writer.sql(f"ALTER TABLE {{table}} ADD {_PAIR_COLUMN} uuid"))
    if options.functional:
        _flag_predicates(writer, [cell for name in options.functional for cell in _spellings(name)])


def _spellings(predicate: str) -> list[str]:
    """Returns the predicate with and without angle brackets."""
    return [predicate, predicate[1:-1] if predicate.startswith("<") and predicate.endswith(">") else f"<{predicate}>"]


def _flag_predicates(writer: GraphWriter, cells: list[str]) -> None:
    """Makes the column `functional` true for these predicates.

    It is a generated column, so it is also right for rows written later.
    """
    earlier = _generation_expression(writer, _FUNCTIONAL_COLUMN)
    if earlier == "":
        raise WrongState(
            f'the graph has a column "{_FUNCTIONAL_COLUMN}" of its own', hint="Rename it, or call happi_correlate."
        )
    before = sql.SQL(earlier or "NULL::boolean")
    covered = "SELECT every(({before}) IS TRUE) FROM unnest({cells}::text[]) c ({predicate})"
    if writer.session.value(writer.sql(covered, before=before, cells=cells)):
        return
    if earlier:
        _correlate(writer, None, writer.layout.together_by)
    drop_earlier = f"DROP {_FUNCTIONAL_COLUMN}," if earlier else ""
    change = f"""ALTER TABLE {{table}} {drop_earlier} ADD {_FUNCTIONAL_COLUMN} boolean
                 GENERATED ALWAYS AS ({{before}} OR nullif({{predicate}}::text = ANY ({{cells}}::text[]), false))
                 STORED"""
    writer.session.execute(writer.sql(change, before=before, cells=cells))


def add_reverses(writer: GraphWriter, options: Options, report: Report) -> int:
    """Stages the reverse of each staged triple, as the same fact. Returns how many rows are then staged."""
    run, merges = writer.session.execute, options.duplicates == "max"
    further_keys = "" if merges else ", happi_prob, nth"
    run(writer.sql(f"CREATE TEMP TABLE happi_pairs AS {_PAIRS}{further_keys}"))
    if not merges and (disagreement := run(_DISAGREEING).fetchone()):
        s, p, o, forward, backward, count = disagreement
        others = f", and {count - 1:,} more pairs differ" if count > 1 else ""
        raise report.fault(
            None,
            f"{excerpt(s)} {excerpt(p)} {excerpt(o)} has the score {forward}, but its reverse has {backward}{others}",
            "Pass --duplicates max to keep the higher, or leave out --symmetric if the directions are separate facts.",
        )
    report.detected.append(f"{writer.session.value('SELECT count(pair) FROM pg_temp.happi_pairs'):,} symmetric pairs")
    run(writer.sql(_BOTH_DIRECTIONS, last_id=writer.last_id))
    one_way = f"""SELECT FROM {{table}} JOIN pg_temp.happi_read USING ({TERMS})
                  WHERE {_PAIR_COLUMN} IS NULL AND happi_pair IS NOT NULL LIMIT 1"""
    if merges and run(writer.sql(one_way)).rowcount:
        raise WrongState(
            "--duplicates max cannot merge a symmetric fact with one that the graph holds in one direction",
            hint="Load all the files with --symmetric.",
        )
    return int(writer.session.value("SELECT count(*) FROM pg_temp.happi_read"))


def declare(writer: GraphWriter, options: Options) -> None:
    """Declares the dependences. Call it after the rows are written, so that all are checked in one pass."""
    for name in options.functional:
        held = writer.sql(
            "SELECT EXISTS (SELECT 1 FROM {table} WHERE {predicate}::text = ANY ({c}))", c=_spellings(name)
        )
        if not writer.session.value(held):
            common = "SELECT ARRAY(SELECT {predicate}::text FROM {table} GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 8)"
            raise InvalidValue(
                f"--functional names the predicate {excerpt(name)}, which no fact has",
                hint=f"The commonest are: {', '.join(map(excerpt, writer.session.value(writer.sql(common))))}.",
            )
    if options.symmetric or options.functional:
        _correlate(writer, *_dependence_columns(writer, options))


def warn(writer: GraphWriter, options: Options, report: Report) -> None:
    """Warns of repeated triples, and of pairs that are listed in both directions but count as independent."""
    counts = writer.session.execute(writer.sql(_REPEATS_AND_REVERSALS, last_id=writer.last_id))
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
