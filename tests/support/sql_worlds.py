"""Small tables, and the oracle for SQL over them: PostgreSQL itself, run in every possible world."""

import json
import os
from collections import defaultdict
from contextlib import suppress

import psycopg

from tests.support import oracle

# For each table: its definition, its column of probabilities, and its other columns but for the key.
TABLES = {
    "r": ("(id int PRIMARY KEY, a int, b int, prob float8)", "prob", "ab"),
    "s": ("(name text PRIMARY KEY, a int NOT NULL, c bigint, p numeric)", "p", "ac"),
    "t": (
        "(id int, part int, b int, c int, chance float8, PRIMARY KEY (id, part)) PARTITION BY LIST (part)",
        "chance",
        "bc",
    ),
    "k": ("(id bigint PRIMARY KEY, a int, c int)", None, "ac"),
    "n": ("(a int, b int)", None, "ab"),
}
# Set it for another search than the usual one.
FIRST_SEED = int(os.environ.get("HAPPI_SEED", 0))
_ORACLE = """
    CREATE FUNCTION answers_by_world(query text, numbers int[]) RETURNS TABLE (world int, answer jsonb)
    LANGUAGE plpgsql SET search_path = worlds, scratch SET jit = off AS $$ DECLARE number int; BEGIN
        EXECUTE format('CREATE OR REPLACE FUNCTION worlds.answers() RETURNS SETOF jsonb LANGUAGE plpgsql AS %L',
                       format('BEGIN RETURN QUERY SELECT DISTINCT to_jsonb(answer_row) FROM (%s) answer_row; END',
                              query));
        FOREACH number IN ARRAY numbers LOOP
            PERFORM set_config('worlds.number', number::text, true);
            RETURN QUERY SELECT number, * FROM worlds.answers();
        END LOOP;
    END $$"""


def create(db, *, has_keys=True):
    """The schema `worlds` has each uncertain table as it is in the world whose number is set."""
    db.run("CREATE SCHEMA IF NOT EXISTS worlds; CREATE TABLE scratch.bits (source text, key text, bit int)")
    db.run("CREATE TABLE scratch.declared (source text, exclusive_by text[], together_by text[])")
    for name, (definition, prob, _) in TABLES.items():
        is_keyless = name == "s" and not has_keys
        db.run(f"CREATE TABLE {name} {definition.replace(' PRIMARY KEY', '') if is_keyless else definition}")
        if prob:
            db.track(name, prob)
            db.run(f"""CREATE VIEW worlds.{name} AS SELECT * FROM scratch.{name} x WHERE x::text IN (
                           SELECT key FROM scratch.bits
                           WHERE source = '{name}' AND current_setting('worlds.number')::int & (1 << bit) <> 0)""")
    db.run("CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 PARTITION OF t DEFAULT")
    db.run(_ORACLE)


def random_row(rng, name, number, dependent=False):
    """Ids overlap between the tables."""

    def value():
        return rng.choice([1, 1, 2, 2, 3, None])

    prob = rng.choice([0, 1, *(round(rng.uniform(0.1, 0.9), 2) for _ in range(10))])
    if dependent:
        prob = rng.choice([0, 0.3, 0.3, 0.3, 0.5, 0.5, 0.7])
    return {
        "r": (number, value(), value(), prob),
        "s": (str(number), value() or 1, value(), prob),
        "t": (1 + number // 3, 1 + number % 2, value(), value(), prob),
        "k": (number, value(), value()),
        "n": (value(), value()),
    }[name]


def insert(db, name, row, suffix=""):
    db.run(f"INSERT INTO {name} VALUES ({', '.join(['%s'] * len(row))}) {suffix}", *row)


def fill(db, rng, *, dependent=False):
    """With `dependent`, each uncertain table gets a random declaration, and those of its rows that obey it."""
    db.run("DELETE FROM declared")
    for name, count in zip(TABLES, [*rng.sample([3, 2, 2], 3), 3, 3], strict=True):
        db.run(f"DELETE FROM {name}")
        if dependent and TABLES[name][1]:
            declare(db, rng, name)
        for number in range(1, count + 1 + dependent):
            with suppress(*[psycopg.errors.CheckViolation] * dependent):
                insert(db, name, random_row(rng, name, number, dependent))


def declare(db, rng, name):
    first, second = TABLES[name][2]
    exclusive_by, together_by = (rng.choice([None, [first], [second], [first, second]]) for _ in range(2))
    exclusive_by = ["id"] if name == "t" and rng.random() < 0.3 else exclusive_by
    db.correlate(name, exclusive_by, together_by)
    db.run("DELETE FROM declared WHERE source = %s", name)
    db.run("INSERT INTO declared VALUES (%s, %s, %s)", name, exclusive_by, together_by)


def key(answer):
    return json.dumps(answer, sort_keys=True)


def answers_and_weights(db, sql):
    """Each answer of each world, with the weight of that world."""
    db.run("DELETE FROM bits")
    declared = {source: ties for source, *ties in db.rows("TABLE declared")}
    probs, blocks, groups = {}, {}, {}
    for name, (_, prob, _) in TABLES.items():
        for text, p, row in db.rows(f"SELECT x::text, {prob}::float8, to_jsonb(x) FROM {name} x") if prob else ():
            bit = len(probs)
            db.run("INSERT INTO bits VALUES (%s, %s, %s)", name, text, bit)
            probs[bit] = p
            blocks[bit], groups[bit] = (oracle.label(name, row, columns) for columns in declared.get(name, [None] * 2))
    worlds = {sum(1 << bit for bit in world): weight for world, weight in oracle.possible_worlds(probs, blocks, groups)}
    rows = db.rows("SELECT * FROM answers_by_world(%s, %s)", sql, list(worlds))
    return [(answer, worlds[world]) for world, answer in rows]


def expected(db, sql):
    totals = defaultdict(int)
    for answer, weight in answers_and_weights(db, sql):
        totals[key(answer)] += weight
    return {answer: float(total) for answer, total in totals.items()}


def exact_answers(rows):
    assert all(low == prob == high for _, prob, low, high in rows)
    found = {key(answer): prob for answer, prob, _, _ in rows}
    assert len(found) == len(rows)
    return found


def answers(db, sql, method="auto"):
    return exact_answers(db.sql_rows(sql, method))


def typed_answers(db, sql):
    return exact_answers(db.rows_as_json(sql))


def assert_same(found, wanted, context):
    assert found.keys() <= wanted.keys(), context
    assert all(abs(found.get(answer, 0) - prob) <= 1e-9 for answer, prob in wanted.items()), (context, found, wanted)
