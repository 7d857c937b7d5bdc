"""The graphs and queries that the benchmarks run, and plain SQL for each query."""

from __future__ import annotations

import gzip
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import social
from benchmarks.harness import Connection, row
from happi_pg.inference.provenance.value import Provenance

SHARED = Path(os.environ.get("HAPPI_SHARED", Path(__file__).parents[2] / "shared"))


@dataclass(frozen=True)
class Query:
    name: str
    graph: str
    sparql: str
    tier: str = "generated"
    answers: int | None = None
    prob_sum: Sequence[float] | None = None

    @property
    def selected(self) -> list[str]:
        return re.findall(r"\?\w+", self.sparql.partition("{")[0])

    @property
    def patterns(self) -> list[list[str]]:
        return [pattern.split() for pattern in re.split(r"\s\.\s", self.sparql.partition("{")[2].strip(" }"))]

    def join(self, *outputs: str) -> str:
        """The join and GROUP BY as one would write them by hand, without the product's compiler."""
        columns: dict[str, str] = {}
        tests = []
        for number, pattern in enumerate(self.patterns):
            for term, name in zip(pattern, ("subject", "predicate", "object"), strict=True):
                column = f"t{number}.{name}"
                if term.startswith("<"):
                    tests.append(f"{column} = '{term[1:-1]}'")
                elif columns.setdefault(term, column) != column:
                    tests.append(f"{column} = {columns[term]}")
        keys = [columns[variable] for variable in self.selected]
        named = [f"{key} AS {variable[1:]}" for key, variable in zip(keys, self.selected, strict=True)]
        tables = ", ".join(f"{self.graph} t{number}" for number in range(len(self.patterns)))
        sql = f"SELECT {', '.join([*named, *outputs])} FROM {tables} WHERE {' AND '.join(tests)}"
        return f"{sql} GROUP BY {', '.join(keys)}"

    def array_of(self, column: str) -> str:
        return f"ARRAY[{', '.join(f't{number}.{column}' for number in range(len(self.patterns)))}]"

    @property
    def floor(self) -> str:
        return f"SELECT count(*), sum(n) FROM ({self.join('count(*) AS n')}) answers"


def shared_queries(*tiers: str) -> list[Query]:
    if not SHARED.is_dir():
        print(f"\nSkipping the real graphs: there is no {SHARED}. Set HAPPI_SHARED.")
        return []
    return [
        Query(entry["name"], entry["graph"], entry["sparql"], entry["tier"], entry["answers"], entry["prob_sum"])
        for entry in json.loads((SHARED / "workload" / "queries.json").read_text())
        if entry["tier"] in tiers
    ]


def named(*names: str) -> list[Query]:
    return [query for query in shared_queries("core", "hard") if query.name in names]


def generated_queries(facts: int) -> list[Query]:
    return [Query(name, f"generated_{facts}", sparql) for name, sparql in social.QUERIES.items()]


def facts_of(graph: str) -> Iterator[Sequence[Any]]:
    if graph.startswith("generated_"):
        yield from social.facts(int(graph.removeprefix("generated_")))
    else:
        with gzip.open(SHARED / "graphs" / f"{graph}.tsv.gz", "rt", encoding="utf-8") as lines:
            yield from (line.rstrip("\n").split("\t") for line in lines)


def copy_facts(connection: Connection, table: str, facts: Iterable[Sequence[Any]]) -> None:
    with connection.cursor().copy(f"COPY {table} (subject, predicate, object, prob) FROM STDIN") as copy:
        for fact in facts:
            copy.write_row(fact)
    connection.execute(f"VACUUM ANALYZE {table}")


def ensure_graph(connection: Connection, graph: str) -> None:
    if row(connection, "SELECT to_regclass(%s)", graph)[0] is None:
        connection.execute("SELECT happi_create_graph(%s)", [graph])
        copy_facts(connection, graph, facts_of(graph))
        connection.execute("CHECKPOINT")


def provenances(connection: Connection, query: Query) -> list[Provenance]:
    ensure_graph(connection, query.graph)
    sql = query.join(f"array_agg({query.array_of('id')})", f"array_agg({query.array_of('prob')})")
    found = []
    for *_, ids, probs in connection.execute(f"{sql} ORDER BY 1"):
        prob_of = {fact: prob for pair in zip(ids, probs, strict=True) for fact, prob in zip(*pair, strict=True)}
        found.append(Provenance(list(map(tuple, ids)), prob_of))
    return found
