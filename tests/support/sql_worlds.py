"""Small tables, and the oracle for SQL over them: PostgreSQL itself, run in every possible world."""

import json
import math
import os
from collections import defaultdict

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
    CREATE FUNCTION answers_by_world(query text, facts int) RETURNS TABLE (world int, answer jsonb)
    LANGUAGE plpgsql SET search_path = worlds, scratch SET jit = off AS $$ BEGIN
        EXECUTE format('CREATE OR REPLACE FUNCTION worlds.answers() RETURNS SETOF jsonb LANGUAGE plpgsql AS %L',
                       format('BEGIN RETURN QUERY SELECT DISTINCT to_jsonb(answer_row) FROM (%s) answer_row; END',
                              query));
        FOR number IN 0..(1 << facts) - 1 LOOP
            PERFORM set_config('worlds.number', number::text, true);
            RETURN QUERY SELECT number, * FROM worlds.answers();
        END LOOP;
    END $$"""


def create(db, *, has_keys=True):
    """The schema `worlds` has each uncertain table as it is in the world whose number is set."""
    db.run("CREATE SCHEMA IF NOT EXISTS worlds; CREATE TABLE scratch.bits (source text, key text, bit int)")
    for name, (definition, prob, _) in TABLES.items():
        is_keyless = name == "s" and not has_keys
        db.run(f"CREATE TABLE {name} {definition.replace(' PRIMARY KEY', '') if is_keyless else definition}")
        if prob:
            db.run(f"""SELECT happi_track('{name}', '{prob}');
                       CREATE VIEW worlds.{name} AS SELECT * FROM scratch.{name} x WHERE x::text IN (
                           SELECT key FROM scratch.bits
                           WHERE source = '{name}' AND current_setting('worlds.number')::int & (1 << bit) <> 0)""")
    db.run("CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 PARTITION OF t DEFAULT")
    db.run(_ORACLE)


def random_row(rng, name, number):
    """Ids overlap between the tables."""

    def value():
        return rng.choice([1, 1, 2, 2, 3, None])

    prob = rng.choice([0, 1, *(round(rng.uniform(0.1, 0.9), 2) for _ in range(10))])
    return {
        "r": (number, value(), value(), prob),
        "s": (str(number), value() or 1, value(), prob),
        "t": (1 + number // 3, 1 + number % 2, value(), value(), prob),
        "k": (number, value(), value()),
        "n": (value(), value()),
    }[name]


def insert(db, name, row, suffix=""):
    db.run(f"INSERT INTO {name} VALUES ({', '.join(['%s'] * len(row))}) {suffix}", *row)


def fill(db, rng):
    for name, count in zip(TABLES, [*rng.sample([3, 2, 2], 3), 3, 3], strict=True):
        db.run(f"DELETE FROM {name}")
        for number in range(1, count + 1):
            insert(db, name, random_row(rng, name, number))


def key(answer):
    return json.dumps(answer, sort_keys=True)


def expected(db, sql):
    db.run("DELETE FROM bits")
    probs = []
    for name, (_, prob, _) in TABLES.items():
        for text, p in db.rows(f"SELECT x::text, {prob}::float8 FROM {name} x") if prob else ():
            db.run("INSERT INTO bits VALUES (%s, %s, %s)", name, text, len(probs))
            probs.append(p)
    weights = defaultdict(list)
    for world, answer in db.rows("SELECT * FROM answers_by_world(%s, %s)", sql, len(probs)):
        weights[key(answer)].append(math.prod(p if world >> bit & 1 else 1 - p for bit, p in enumerate(probs)))
    return {answer: math.fsum(each) for answer, each in weights.items() if any(each)}


def exact_answers(rows):
    assert all(low == prob == high for _, prob, low, high in rows)
    found = {key(answer): prob for answer, prob, _, _ in rows}
    assert len(found) == len(rows)
    return found


def answers(db, sql, method="auto"):
    return exact_answers(db.rows("SELECT * FROM happi_sql(%s, method => %s)", sql, method))


def typed_answers(db, sql):
    """For a statement or a view whose last columns are the probability and its bounds."""
    select = "SELECT to_jsonb(x) - '{prob,prob_low,prob_high}'::text[], prob, prob_low, prob_high"
    return exact_answers(db.rows(f"{select} FROM ({sql}) x"))


def assert_same(found, wanted, context):
    assert found.keys() <= wanted.keys(), context
    assert all(abs(found.get(answer, 0) - prob) <= 1e-9 for answer, prob in wanted.items()), (context, found, wanted)
