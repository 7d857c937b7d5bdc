"""Random statements that write a graph of at most seven facts, in every way that PostgreSQL offers."""

import random

from tests.support.strategies import NODES, PREDICATES
from tests.support.views import MIGRATION_SETTINGS

IDS = range(1, 8)
COLUMNS = "id, subject, predicate, object, prob"
_SHAPE = "id int PRIMARY KEY, subject text, predicate text, object text, prob float8, extra json, source int"
_OTHER_ORDER = ", ".join(reversed(_SHAPE.replace("PRIMARY KEY", "NOT NULL").split(", ")))


def create_graph(db, partitioned):
    db.run("CREATE TABLE sources (id int PRIMARY KEY); INSERT INTO sources VALUES (1), (2)")
    if partitioned:
        db.run(f"""
            CREATE TABLE triples ({_SHAPE}) PARTITION BY RANGE (id);
            CREATE TABLE low PARTITION OF triples FOR VALUES FROM (MINVALUE) TO (4);
            CREATE TABLE high ({_OTHER_ORDER});
            ALTER TABLE triples ATTACH PARTITION high DEFAULT""")
    else:
        db.run(f"CREATE TABLE triples ({_SHAPE})")
    # Only a plain table has a key onto itself, which would keep a partition from being truncated or detached.
    self_reference = "" if partitioned else "REFERENCES triples ON UPDATE CASCADE ON DELETE SET NULL"
    db.run(f"ALTER TABLE triples ADD parent int {self_reference}")
    db.run("ALTER TABLE triples ADD FOREIGN KEY (source) REFERENCES sources ON DELETE CASCADE")
    db.attach("triples")
    db.run("""
        CREATE FUNCTION scratch.echo() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE triples SET object = NEW.subject, prob = prob / 2, extra = NULL WHERE id = NEW.id;
            DELETE FROM triples WHERE id = NEW.id + 1;
            RETURN NULL;
        END $$;
        CREATE TRIGGER echo AFTER INSERT ON triples FOR EACH ROW WHEN (NEW.extra::text = '"echo"')
            EXECUTE FUNCTION scratch.echo()""")


class Writer:
    def __init__(self, db, seed, partitioned=False, objects=NODES):
        self.db, self.rng, self.partitioned, self.objects = db, random.Random(seed), partitioned, objects
        self.is_superuser = db.value("SHOW is_superuser") == "on"
        self.forms = [getattr(self, name) for name in dir(self) if name.startswith("write_")]
        self.forms += [self.write_insert, self.write_upsert, self.write_merge, self.write_probabilities] * 2

    def step(self):
        self.rng.choice(self.forms)()

    def prob(self):
        return self.rng.choice([0, 1, 1e-20, *(round(self.rng.uniform(0.1, 0.99), 3) for _ in range(9))])

    def fact(self, id_):
        choose = self.rng.choice
        return id_, choose(NODES), choose(PREDICATES[:2] * 3 + PREDICATES), choose(self.objects), self.prob()

    def values(self, ids):
        return "VALUES " + ", ".join("({}, '{}', '{}', '{}', {}::float8)".format(*self.fact(id_)) for id_ in ids)

    def some_ids(self):
        return self.rng.sample(IDS, self.rng.randint(1, 3))

    def some_rows(self):
        return f"id IN ({', '.join(map(str, self.some_ids()))})"

    def free_ids(self):
        taken = self.db.value("SELECT array_agg(id) FROM triples") or ()
        return [id_ for id_ in IDS if id_ not in taken]

    def write_insert(self):
        extra = self.rng.choice(["{}", "{}", '"echo"'])
        self.db.run(f"""INSERT INTO triples ({COLUMNS}, extra, source)
                        SELECT *, '{extra}', {self.rng.randint(1, 2)} FROM ({self.values(self.some_ids())}) v
                        ON CONFLICT DO NOTHING""")

    def write_copy(self):
        ids = self.free_ids()
        with self.db.connection.cursor().copy(f"COPY triples ({COLUMNS}) FROM STDIN") as copy:
            for id_ in ids:
                copy.write_row(self.fact(id_))

    def write_probabilities(self):
        self.db.run(f"UPDATE triples SET prob = {self.prob()} WHERE {self.some_rows()}")

    def write_terms(self):
        change = self.rng.choice(
            ["subject = '<x:a>'", "object = subject", "predicate = '<x:r>'", "predicate = '<x:p>'", "object = NULL"]
        )
        self.db.run(f"UPDATE triples SET {change}, extra = '[]' WHERE {self.some_rows()}")

    def write_id(self):
        for free in self.free_ids()[:1]:
            self.db.run(f"UPDATE triples SET id = {free} WHERE id = {self.rng.choice(IDS)}")

    def write_delete(self):
        self.db.run(f"DELETE FROM triples WHERE {self.some_rows()}")

    def write_truncate(self):
        if self.rng.random() < 0.3:
            self.db.run(f"TRUNCATE {self.rng.choice(['triples', 'low']) if self.partitioned else 'triples'}")

    def write_upsert(self):
        column = self.rng.choice(["prob", "object"])
        self.db.run(f"""INSERT INTO triples ({COLUMNS}) {self.values(self.some_ids())}
                        ON CONFLICT (id) DO UPDATE SET {column} = excluded.{column}""")

    def write_merge(self):
        self.db.run(f"""
            MERGE INTO triples t USING ({self.values(self.some_ids())}) s ({COLUMNS}) ON t.id = s.id
            WHEN MATCHED AND s.prob < 0.3 THEN DELETE
            WHEN MATCHED THEN UPDATE SET prob = s.prob, subject = s.subject
            WHEN NOT MATCHED THEN INSERT ({COLUMNS}) VALUES (s.id, s.subject, s.predicate, s.object, s.prob)""")

    def write_cte(self):
        moved, reweighted = self.rng.sample(IDS, 2)
        self.db.run(f"""
            WITH gone AS (DELETE FROM triples WHERE id = {moved} RETURNING *),
                 changed AS (UPDATE triples SET prob = {self.prob()} WHERE id = {reweighted})
            INSERT INTO triples ({COLUMNS}) SELECT id, '<x:b>', predicate, subject, prob FROM gone""")

    def write_cascade(self):
        source = self.rng.randint(1, 2)
        self.db.run(f"DELETE FROM sources WHERE id = {source}; INSERT INTO sources VALUES ({source})")

    def write_with_savepoint(self):
        with self.db.connection.transaction(force_rollback=self.rng.random() < 0.3):
            self.write_upsert()
            with self.db.connection.transaction(force_rollback=True):
                self.write_merge()
            self.write_probabilities()

    def write_as_replica(self):
        if not self.is_superuser:
            return
        self.db.run("SET session_replication_role = replica")
        self.write_upsert()
        self.db.run("RESET session_replication_role")

    def write_partition(self):
        if self.partitioned:
            self.db.run(f"UPDATE high SET prob = {self.prob()}, subject = '<x:c>' WHERE {self.some_rows()}")
            self.db.run(f"INSERT INTO low ({COLUMNS}) {self.values([1, 3])} ON CONFLICT DO NOTHING")

    def write_chain(self):
        self.db.run("UPDATE triples t SET parent = (SELECT max(id) FROM triples WHERE id < t.id)")
        self.db.run("UPDATE triples SET id = id + 100")
        self.db.run("UPDATE triples SET id = id - 100")

    def write_without_triggers(self):
        tables = ["triples", "low", "high"] if self.partitioned else ["triples"]
        which = "ALL" if self.is_superuser else "USER"
        self.db.run("".join(f"ALTER TABLE {table} DISABLE TRIGGER {which};" for table in tables))
        self.write_upsert()
        self.db.run("".join(f"ALTER TABLE {table} ENABLE TRIGGER {which};" for table in tables))

    def write_by_rewriting(self):
        self.db.run(f"ALTER TABLE triples ALTER source TYPE {self.rng.choice(['int4', 'int8'])}")
        if self.rng.random() < 0.5:
            self.db.run("ALTER TABLE triples ALTER prob TYPE float8 USING round((1 - prob)::numeric, 3)")

    def write_in_a_migration(self):
        self.db.run(self.rng.choice(MIGRATION_SETTINGS))
        self.rng.choice([self.write_by_rewriting, self.write_refused_ddl, self.write_while_detached])()
        self.db.run("RESET check_function_bodies; RESET row_security; RESET client_min_messages")

    def write_while_detached(self):
        if self.partitioned:
            self.db.run("ALTER TABLE triples DETACH PARTITION high")
            self.db.run(f"UPDATE high SET prob = {self.prob()} WHERE {self.some_rows()}")
            self.db.run("ALTER TABLE triples ATTACH PARTITION high DEFAULT")

    def write_refused_ddl(self):
        heir = "UNLOGGED TABLE c PARTITION OF triples FOR VALUES FROM (500) TO (600)"
        choices = [
            "ALTER TABLE triples ALTER prob TYPE numeric",
            f"ALTER TABLE {'low' if self.partitioned else 'triples'} SET UNLOGGED",
            f"CREATE {heir if self.partitioned else 'TABLE c () INHERITS (triples)'}",
        ]
        ddl = self.rng.choice(choices)
        if self.db.has_extension:
            assert self.db.error(ddl).startswith("2BP01")
            return
        # Nothing refuses it, so there are writes until it is undone.
        self.db.run(ddl)
        self.write_upsert()
        undoing = ["ALTER TABLE triples ALTER prob TYPE float8", ddl.replace("UNLOGGED", "LOGGED"), "DROP TABLE c"]
        self.db.run(undoing[choices.index(ddl)])
