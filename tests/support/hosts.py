"""A database for each of the engine's two hosts, behind the same methods, so that one test serves both."""

import json
import warnings
from contextlib import contextmanager

import psycopg
from psycopg.conninfo import make_conninfo

import happi_pg
from happi_pg.client.engines import choice
from happi_pg.client.engines.questions import Question, Request
from tests.support.database import Database

ORDINARY_ROLE = "ordinary_user"


def as_ordinary_role(superuser):
    """The DSN of the superuser's database for a role that may only create schemas in it, as on a managed service."""
    superuser.run(f"""DO $$ BEGIN CREATE ROLE {ORDINARY_ROLE} LOGIN; EXCEPTION WHEN duplicate_object THEN END $$;
                      GRANT CREATE ON DATABASE {superuser.connection.info.dbname} TO {ORDINARY_ROLE};
                      GRANT CREATE ON SCHEMA public TO {ORDINARY_ROLE}""")
    return make_conninfo(superuser.dsn, user=ORDINARY_ROLE)


class CoreDatabase(Database):
    """One without the extension. What `Database` does by SQL functions, this does by the library."""

    has_extension = False

    def __init__(self, dsn):
        super().__init__(dsn)
        self.library = happi_pg.connect(self.connection)
        assert self.library.install() == "core"

    @contextmanager
    def calling(self):
        """Gives the library, whose errors and warnings come out as those of the SQL functions do."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", happi_pg.Warning)
            try:
                yield self.library
            except happi_pg.Error as error:
                raise psycopg.errors.lookup(error.sqlstate)(str(error)) from error
        for each in caught:
            self.notices.append(f"{'NOTICE' if each.category is happi_pg.Notice else 'WARNING'}: {each.message}")

    @contextmanager
    def _engine(self):
        with self.calling(), self.library._session.reading():
            yield choice.default(self.library._session)

    def create_graph(self, name="triples"):
        with self.calling() as library:
            library.create_graph(name)

    def track(self, table, prob="prob"):
        with self.calling() as library:
            library.track(table, prob)

    def correlate(self, table, exclusive_by=None, together_by=None):
        with self.calling() as library:
            library.correlate(table, exclusive_by, together_by)

    def sparql_rows(self, sparql, graph="triples", threshold=0.0, method="auto"):
        with self.calling() as library:
            result = library.sparql(sparql, graph=graph, threshold=threshold, method=method)
        variables = result.columns[:-3]
        return [
            ({v: term for v, term in zip(variables, row, strict=False) if term is not None}, *row[-3:])
            for row in result
        ]

    def sql_rows(self, sql, method="auto"):
        return self._json_rows(Question(sql), Request(method=method))

    def typed_sql_rows(self, sql):
        with self.calling() as library:
            result = library.sql(sql)
        answers = [dict(zip(result.columns[:-3], row, strict=False)) for row in result]
        return [
            (json.loads(json.dumps(a, default=_as_number)), *row[-3:]) for a, row in zip(answers, result, strict=True)
        ]

    def expected_rows(self, query, graph=None):
        return [row[:2] for row in self._json_rows(Question(query, graph), Request(is_expected=True))]

    def _json_rows(self, question, request):
        with self._engine() as engine:
            return [(json.loads(a.json), *a.probs) for a in engine.answers(question, request, is_sorted=False)]

    def traced_rows(self, query, graph=None, method="auto"):
        with self._engine() as engine:
            traces = engine.traces(Question(query, graph))
            return [
                (json.loads(answer), float(engine.read("prob", json.loads(value), method))) for answer, value in traces
            ]

    def create_view(self, name, query, graph=None, threshold=0, mode="deferred", method="auto"):
        with self.calling() as library:
            return library.create_view(name, query, threshold, mode, method, graph=graph)

    def refresh(self, name, rebuild=False):
        with self.calling() as library:
            library.refresh(name, rebuild)

    def verify(self, name):
        with self.calling() as library:
            return library.verify(name)

    def drop_view(self, name):
        with self.calling() as library:
            library.drop_view(name)

    def attach(self, graph):
        with self.calling() as library:
            library.attach(graph)

    def views(self, column):
        with self.calling() as library:
            return {view.name: getattr(view, column) for view in library.views()}


def _as_number(decimal):
    return json.loads(str(decimal))
