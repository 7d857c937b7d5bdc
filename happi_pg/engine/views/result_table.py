"""Writes the table that users see as the live view, from the view's stored answers.

A stored answer's *terms* are its columns as an array of text. Only rows that change are written, by one MERGE, so
users' triggers and logical replication see just those. The table's primary key is its terms. Where those can be NULL or
very long, an index on their hash takes its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager

from happi_pg.engine.quoting import identifier, literal
from happi_pg.engine.views.view import View
from happi_pg.engine.views.view_query import path_of_view

# What a B-tree entry and an index can hold.
_MOST_KEY_BYTES = 2_400
_MOST_KEY_COLUMNS = 32
# Two routes to one probability may differ in the last digits, which is no change.
_NOISE = "1e-13::pg_catalog.float8"


# A row to write: its terms as an array's text form, its probability (None to remove it), and any bounds.
Shown = tuple[str, float | None, float | None, float | None]


def term_columns(view: View) -> list[str]:
    return [identifier(name) for name in view.registered["columns"][:-3]]


def prob_columns(view: View) -> list[str]:
    return [identifier(name) for name in view.registered["columns"][-3:]]


def terms_array(view: View, alias: str) -> str:
    as_text = '::pg_catalog.text COLLATE pg_catalog."default"' if view.types else ""
    terms = (f"{alias}.{column}{as_text}" for column in term_columns(view))
    return f"ARRAY[{', '.join(terms)}]::pg_catalog.text[]"


def typed_terms(view: View, terms: str) -> list[str]:
    """The columns of a row, from an array of their texts."""
    if not view.types:
        return [f"{terms}[{n}]" for n in range(1, len(term_columns(view)) + 1)]
    return [f"CAST({terms}[{n}] AS {type_name})" for n, type_name in enumerate(view.types, 1)]


def answer(view: View, values: Sequence[str]) -> str:
    """The jsonb that happi_query or happi_sql gives for a row."""
    pairs = zip(map(literal, view.stored_plan.variables), values, strict=True)
    whole = " || ".join(["'{}'::jsonb", *(f"jsonb_build_object({name}, {value})" for name, value in pairs)])
    return f"jsonb_strip_nulls({whole})" if view.registered["graph"] else f"({whole})"


def _hash(view: View, values: Sequence[str]) -> str:
    """SQL that hashes a row. Other types than text are hashed as values, since their text can change with the
    settings.
    """
    if not view.types:
        return f"happi._key(ARRAY[{', '.join(values)}]::pg_catalog.text[])"
    hashed = [value for value, is_hashable in zip(values, view.hashable, strict=True) if is_hashable]
    return f"pg_catalog.hash_record_extended(ROW({', '.join(hashed)}), 0)"


def is_shown(view: View) -> str:
    """A predicate on the stored answers: those that reach the threshold, and are possible."""
    return f"prob >= '{view.threshold!r}'::pg_catalog.float8 AND prob_high > 0::pg_catalog.float8"


def shown_answers(view: View) -> str:
    return f"SELECT terms, prob, prob_low, prob_high FROM {view.table('answers')} WHERE {is_shown(view)}"


def _matches(view: View) -> str:
    """The join condition between a row `v` of the table and an answer `s`."""
    ours, theirs = [f"v.{column}" for column in term_columns(view)], typed_terms(view, "s.terms")
    if view.registered["primary_key"]:
        return " AND ".join(f"{a} = {b}" for a, b in zip(ours, theirs, strict=True)) or "true"
    return f"{_hash(view, ours)} = {_hash(view, theirs)} AND {terms_array(view, 'v')} OPERATOR(pg_catalog.=) s.terms"


def _prob_pairs(view: View) -> list[tuple[str, str]]:
    return list(zip(prob_columns(view), ("s.prob", "s.prob_low", "s.prob_high"), strict=True))


def _is_same(view: View) -> str:
    return " AND ".join(f"pg_catalog.abs(v.{old} - {new}) / {_NOISE} <= {new}" for old, new in _prob_pairs(view))


def _merge(view: View, source: str) -> str:
    """A MERGE of the answers in `source`. One whose probability is NULL is deleted."""
    terms, probs, pairs, is_same = term_columns(view), prob_columns(view), _prob_pairs(view), _is_same(view)
    values = [*typed_terms(view, "s.terms"), *(new for _, new in pairs)]
    return f"""
        MERGE INTO {view.name} v USING ({source}) s ON {_matches(view)}
        WHEN MATCHED AND s.prob IS NULL THEN DELETE
        WHEN MATCHED AND ({is_same}) IS NOT TRUE THEN UPDATE SET {", ".join(f"{old} = {new}" for old, new in pairs)}
        WHEN NOT MATCHED AND s.prob IS NOT NULL THEN INSERT ({", ".join(terms + probs)}) VALUES ({", ".join(values)})"""


def _usual_settings(view: View) -> AbstractContextManager[None]:
    """The settings that users' triggers on the view expect. Our statements match pg_catalog's operators exactly."""
    path = path_of_view(view.control["search_path"])
    return view.host.locally_set({"search_path": path, "row_security": "on", "plan_cache_mode": "auto"})


def _keep_triggers_with_owner(view: View) -> None:
    if view.registered["has_deferrable_triggers"]:
        view.host.keep_triggers_with_owner(view.registered["relation"])


def write(view: View, rows: Sequence[Shown]) -> None:
    """Writes some rows in one statement. It is the last step of maintenance, since a user's trigger may write again."""
    if not rows:
        return
    terms = [row[0] for row in rows]
    if any(len(text.encode()) > _MOST_KEY_BYTES for text in terms) or _has_new_null(view, terms):
        _key_by_hash(view)
    _keep_triggers_with_owner(view)
    source = """SELECT terms::pg_catalog.text[], prob, coalesce(prob_low, prob) AS prob_low,
                       coalesce(prob_high, prob) AS prob_high
                FROM ROWS FROM (pg_catalog.unnest($1), pg_catalog.unnest($2), pg_catalog.unnest($3),
                                pg_catalog.unnest($4)) AS u (terms, prob, prob_low, prob_high) OFFSET 0"""
    types = ("text[]", "float8[]", "float8[]", "float8[]")
    with _usual_settings(view):
        view.look_up(_merge(view, source), *zip(types, map(list, zip(*rows, strict=True)), strict=True))


def _has_long_terms(view: View) -> bool:
    # pg_column_size is cheap, but gives the compressed size of what is compressed.
    return bool(
        view.host.run_once(f"""SELECT FROM {view.table("answers")}
                              WHERE pg_column_size(terms) > 2000 OR pg_column_compression(terms) IS NOT NULL
                                AND octet_length(terms::text) > {_MOST_KEY_BYTES} LIMIT 1""")
    )


def _has_new_null(view: View, terms: Sequence[str] | None) -> bool:
    """Whether these rows, or any stored answer, have a NULL that the primary key forbids, as after DROP NOT NULL."""
    if not (view.registered["primary_key"] and view.plan.may_be_unbound):
        return False
    has_null = "array_position(terms::text[], NULL) IS NOT NULL LIMIT 1"
    if terms is None:
        return bool(view.host.run_once(f"SELECT FROM {view.table('answers')} WHERE {has_null}"))
    return bool(view.host.run(f"SELECT FROM unnest($1) terms WHERE {has_null}", ("text[]", terms)))


def synchronise(view: View) -> None:
    """Makes the whole table agree with the stored answers, after a rebuild."""
    if _has_long_terms(view) or _has_new_null(view, None):
        _key_by_hash(view)
    _keep_triggers_with_owner(view)
    terms = terms_array(view, "v")
    same_terms = f"s.terms OPERATOR(pg_catalog.=) {terms}" if term_columns(view) else "true"
    # Only the differences go on to MERGE, which cannot find the rows that its source lacks.
    source = f"""SELECT coalesce(s.terms, {terms}) AS terms, s.prob, s.prob_low, s.prob_high
                 FROM ({shown_answers(view)}) s FULL JOIN {view.name} v ON {same_terms}
                 WHERE ({_is_same(view)}) IS NOT TRUE"""
    with _usual_settings(view):
        view.host.run_once(_merge(view, source))


def fill(view: View) -> int:
    """Fills a new view and gives it its key. Returns its number of rows."""
    terms = term_columns(view)
    outputs = ", ".join([*typed_terms(view, "terms"), "prob, prob_low, prob_high"])
    inserted = view.host.write_once(f"INSERT INTO {view.name} SELECT {outputs} FROM ({shown_answers(view)}) s")
    if view.plan.may_be_unbound or len(terms) > _MOST_KEY_COLUMNS or _has_long_terms(view):
        _add_hash_key(view)
    else:
        # A query without variables has at most one row, so any column is a key.
        view.host.run_once(f"ALTER TABLE {view.name} ADD PRIMARY KEY ({', '.join(terms or prob_columns(view)[:1])})")
    return inserted


def _key_by_hash(view: View) -> None:
    """Replaces the primary key, if there still is one, by an index on a hash."""
    if primary_key := view.registered["primary_key"]:
        changes = [f"DROP CONSTRAINT {identifier(primary_key)}"]
        changes += [f"ALTER {column} DROP NOT NULL" for column in term_columns(view)]
        view.host.run_once(f"ALTER TABLE {view.name} {', '.join(changes)}")
        view.registered["primary_key"] = None
        _add_hash_key(view)


def _add_hash_key(view: View) -> None:
    """Stands in for a primary key, which can hold neither NULL nor very long terms."""
    view.host.run_once(f"""
        CREATE {"" if view.types else "UNIQUE"} INDEX ON {view.name} ({_hash(view, term_columns(view))});
        ALTER TABLE {view.name} REPLICA IDENTITY FULL""")
