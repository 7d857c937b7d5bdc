"""Runs the benchmarks on a cluster of their own, and prints their tables in Markdown."""

from __future__ import annotations

import argparse
import os
import platform
from pathlib import Path

from benchmarks import (
    dependence,
    distributions,
    explanations,
    hard,
    library,
    loading,
    operators,
    paper,
    queries,
    reaching,
    resources,
    sharding,
    soak,
    tpch,
    views,
)
from benchmarks.harness import connect, private_cluster, row
from happi_pg.inference.solvers import factorisation

SECTIONS = {
    "queries": queries.run,
    "operators": operators.run,
    "library": library.run,
    "peers": queries.run_peers,
    "tpch": tpch.run,
    "dependence": dependence.run,
    "distributions": distributions.run,
    "reaching": reaching.run,
    "hard": hard.run,
    "views": views.run,
    "explanations": explanations.run,
    "loading": loading.run,
    "resources": resources.run,
    "sharding": sharding.run,
    "soak": soak.run,
    "paper": paper.run,
}


def main() -> None:
    parser = argparse.ArgumentParser("./run bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"some of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--facts", type=int, default=2_200_000, help="the size of the generated graph")
    parser.add_argument("--scales", type=float, nargs="+", default=[0.1, 1], help="TPC-H's scale factors")
    parser.add_argument("--provsql", metavar="DSN", help="a database with ProvSQL; gets a schema happi_benchmark")
    parser.add_argument("--limit", type=float, default=20, help="seconds that a peer gets for a query")
    parser.add_argument("--charts", type=Path, metavar="FOLDER", help="where to draw the charts")
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"there is no section {unknown.pop()}")
    with private_cluster() as cluster, connect(cluster.dsn) as connection:
        kernel = "compiled" if factorisation.IS_COMPILED else "no"
        print(f"PostgreSQL {row(connection, 'SHOW server_version')[0]}, Python {platform.python_version()},", end=" ")
        print(f"{kernel} kernel, {os.cpu_count()} cores")
        for name in options.sections or SECTIONS:
            SECTIONS[name](connection, options)


if __name__ == "__main__":
    main()
