"""The `happi` command.

A module that only one command needs is imported by that command, so that the others start sooner.
"""

from __future__ import annotations

import functools
import gc
import io
import math
import os
import shutil
import signal
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

import click

import happi_pg
from happi_pg.client import terminal
from happi_pg.client.cluster import install, postgres
from happi_pg.client.cluster.private import Cluster
from happi_pg.client.commands import output, questions
from happi_pg.client.commands.load_options import with_file_options
from happi_pg.client.engines import choice
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question, Request
from happi_pg.client.target import Target
from happi_pg.engine import binding
from happi_pg.engine.host import DatabaseError
from happi_pg.errors import HappiError, excerpt
from happi_pg.inference.method_names import METHOD_NAMES
from happi_pg.loading.options import Options
from happi_pg.wording import plural

Command = Callable[..., None]

_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)
_data_dir = click.option(
    "--data-dir", type=click.Path(file_okay=False, path_type=Path), help="The private cluster's folder."
)


def _path_or_stdin(name: str) -> Path | None:
    """Returns None for `-`, which stands for standard input."""
    return None if name == "-" else Path(name)


def _looks_like_file_name(argument: str) -> bool:
    """Recognises a file's name given in place of a query, such as `facts.tsv`, even if there is no such file."""
    if argument == "-" or os.path.isfile(argument):
        return True
    stem, _, extension = argument.rpartition(".")
    has_query_syntax = any(character.isspace() or character in "{(*'" for character in stem)
    return bool(stem) and extension.replace("_", "").isalnum() and not has_query_syntax


def _with_target(command: Command) -> Command:
    """Adds the options --dsn and --data-dir, and passes the command the Target that they name."""

    @click.option("--dsn", help="The server to use. Default: libpq's PG* variables, else the private cluster.")
    @_data_dir
    @functools.wraps(command)
    def wrapper(dsn: str | None, data_dir: Path | None, **options: Any) -> None:
        command(Target(dsn, data_dir), **options)

    return wrapper


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(happi_pg.__version__, prog_name="happi")
def happi() -> None:
    """Exact answer probabilities for SQL and SPARQL over uncertain data in PostgreSQL."""


@happi.command("install")
@click.option("--pg-config", type=click.Path(dir_okay=False), help="The pg_config of the server to install into.")
@click.option("--dsn", help="Install in this database instead. It writes no file, and needs no superuser.")
def install_command(pg_config: str | None, dsn: str | None) -> None:
    """Put the extension where a server finds it, or install in a database."""
    if dsn is not None:
        if pg_config:
            raise click.UsageError("Give --pg-config or --dsn, not both.")
        from happi_pg.client.library import installer

        with Target(dsn, None).connect() as session:
            part = {"extension": "extension", "core": "core schema"}[installer.install(session)]
            terminal.say(
                f'The database "{session.connection.info.dbname}" has the {part} of happi {happi_pg.__version__}.'
            )
        return
    server = postgres.find(pg_config)
    install.install(server)
    terminal.say(f"Installed happi {happi_pg.__version__} for PostgreSQL {server.major}.")
    terminal.say("As a superuser, run CREATE EXTENSION happi CASCADE, or ALTER EXTENSION happi UPDATE.")


@happi.command("start")
@_data_dir
def start_command(data_dir: Path | None) -> None:
    """Start the private cluster and print its DSN."""
    cluster = Cluster(data_dir)
    cluster.start()
    print(cluster.dsn)


@happi.command("stop")
@_data_dir
def stop_command(data_dir: Path | None) -> None:
    """Stop the private cluster. Its data stays."""
    cluster = Cluster(data_dir)
    terminal.say("Stopped." if cluster.stop() else f"No private cluster is running in {cluster.folder}.")


@happi.command("psql", context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@_with_target
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def psql_command(target: Target, arguments: tuple[str, ...]) -> None:
    """Open psql. Further arguments go to it."""
    psql = shutil.which("psql") or str(postgres.find().bindir / "psql")
    conninfo = target.conninfo()
    os.execv(psql, [psql, *(["--dbname", conninfo] if conninfo else []), *arguments])


@happi.command("demo")
@_with_target
def demo_command(target: Target) -> None:
    """Show the flights example. Leaves nothing behind."""
    from happi_pg.client.commands import demo

    with target.connect() as session:
        demo.run(session)


@happi.command("load")
@_with_target
@click.argument("file", type=_FILE)
@click.option("--graph", default="triples", show_default=True, help="The graph, made if need be.")
@click.option("--append", is_flag=True, help="Add to the facts that the graph holds.")
@click.option("--replace", is_flag=True, help="Replace the facts that the graph holds.")
@with_file_options
def load_command(target: Target, file: str, graph: str, append: bool, replace: bool, reading: Options) -> None:
    """Load a file's facts, in one transaction. FILE may be - for standard input."""
    if append and replace:
        raise click.UsageError("Give --append or --replace, not both.")
    with target.connect() as session:
        with session.writing():
            summary = _load(choice.default(session), file, graph, reading, append=append, replace=replace)
        terminal.say(summary)


def _load(
    engine: Engine, file: str, graph: str, reading: Options, *, append: bool = False, replace: bool = False
) -> str:
    """Returns what to tell the user."""
    from happi_pg.client.graph_loading import load

    count, report = load.load(engine, _path_or_stdin(file), graph, reading, append=append, replace=replace)
    return f"Loaded {plural(count, 'fact')} from {report.file} ({'; '.join(report.detected)})."


def _with_question(command: Command) -> Command:
    """Adds the options that give a query, and passes the command an engine and the Question.

    The command runs in one snapshot, in a transaction that is then rolled back.
    """

    @_with_target
    @click.argument("query", required=False)
    @click.option("--sql", "is_sql", is_flag=True, help="The query is SQL, not SPARQL.")
    @click.option("-f", "--file", type=click.File(encoding="utf-8-sig"), help="Read the query from a file.")
    @click.option("--graph", help="The graph to query.  [default: triples]")
    @click.option(
        "--param", "params", multiple=True, metavar="VALUE", help="In SQL, the value of $1, then $2 and so on."
    )
    @click.option("--data", type=_FILE, help="Load this file just for the query. SQL knows it as the table data.")
    @with_file_options
    @functools.wraps(command)
    def with_query(
        target: Target,
        query: str | None,
        is_sql: bool,
        file: TextIO | None,
        graph: str | None,
        params: tuple[str, ...],
        data: str | None,
        reading: Options,
        **options: Any,
    ) -> None:
        if (query is None) == (file is None):
            raise click.UsageError("Give the query either as an argument or with -f FILE.")
        if query and _looks_like_file_name(query):
            raise click.UsageError(
                f"{excerpt(query)} looks like a file's name. To read the query from a file, pass -f FILE. "
                "To query a file's facts, pass --data FILE."
            )
        if graph and data:
            raise click.UsageError("Give --graph or --data, not both.")
        if not data and reading != Options():
            raise click.UsageError("The options that describe a file need --data FILE.")
        if graph and is_sql:
            raise click.UsageError("A query in SQL names its own tables, so it takes no --graph.")
        if params and not is_sql:
            raise click.UsageError("--param is for a query in SQL, so it needs --sql.")
        graph = "pg_temp.data" if data else graph or "triples"
        text = file.read() if file else str(query)
        with target.connect() as session, session.scratch() if data else session.reading():
            engine = choice.default(session)
            question = Question(binding.bind(session.host, text, params) if params else text, None if is_sql else graph)
            if data:
                # A faulty query should fail before a long load.
                engine.change("create_graph", graph, None)
                engine.shape(question)
                terminal.say(_load(engine, data, graph, reading))
            elif not is_sql:
                # A fault in the query comes before one in the graph's name.
                engine.shape(question)
                questions.check_graph(session, graph)
            with session.reading() if data else nullcontext():
                command(engine, question, **options)

    return with_query


@happi.command("query")
@_with_question
@click.option("--threshold", type=click.FloatRange(0, 1), default=0.0, help="Keep answers at least this likely.")
@click.option("--method", type=click.Choice(METHOD_NAMES), default="auto", show_default=True)
@click.option("--top", type=click.IntRange(0), metavar="K", help="Only the K likeliest answers.")
@click.option("--expected", is_flag=True, help="Each group with its aggregates' expected values.")
@click.option("--epsilon", type=click.FloatRange(0, 1), help="An absolute error that you accept.")
@click.option("--timeout", metavar="TIME", help="For all inference: seconds, or such as 500ms. The rest get bounds.")
@click.option("--output", "style", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
@click.option("--raw", is_flag=True, help="In CSV, do not guard terms that a spreadsheet would run as formulas.")
def query_command(
    engine: Engine,
    question: Question,
    threshold: float,
    method: str,
    top: int | None,
    expected: bool,
    epsilon: float | None,
    timeout: str | None,
    style: str,
    raw: bool,
) -> None:
    """Print a query's answers with their probabilities.

    They are sorted by probability, unless the query has ORDER BY. A LIMIT cuts them before that: for the likeliest,
    pass --top.
    """
    if expected and (top is not None or method != "auto"):
        raise click.UsageError("--expected takes neither --top nor --method.")
    questions.set_limits(engine.session, epsilon, timeout)
    shape = engine.shape(question)
    variables = shape.columns
    answers = engine.answers(question, Request(threshold, method, top, expected), is_sorted=not shape.is_ordered)
    engine.session.progress.stop()
    questions.warn_of_limit(shape, top)
    if style == "json":
        output.write_json(answers)
    elif style == "csv":
        output.write_csv(variables, answers, raw=raw)
    elif variables or threshold or top == 0 or shape.has_limit:
        output.write_table(variables, answers)
    else:
        # An ASK that nothing has filtered has no row only if it is false.
        output.write_table(variables, list(answers) or [Answer.of("{}", 0, 0, 0)])


@happi.command("explain")
@_with_question
@click.option("--answer", multiple=True, metavar="VAR=VALUE", help="Choose the answer. Default: the likeliest.")
@click.option("--svg", type=click.Path(dir_okay=False, path_type=Path), help="Draw the supporting facts here.")
@click.argument("more", nargs=-1, metavar="")
def explain_command(
    engine: Engine, question: Question, answer: tuple[str, ...], more: tuple[str, ...], svg: Path | None
) -> None:
    """Show why an answer holds, and which facts it depends on most."""
    from happi_pg.client.commands import explain, explanation_text
    from happi_pg.client.explaining import picture

    # `--answer a=1 b=2` means the same as `--answer a=1 --answer b=2`.
    pairs = [pair.partition("=") for pair in answer + more]
    if not all(equals for _, equals, _ in pairs):
        raise click.UsageError("Write each --answer as VAR=VALUE.")
    wanted = {name.lstrip("?$") if question.graph else name: term for name, _, term in pairs}
    explanation = explain.gather(engine, question, wanted)
    engine.session.progress.stop()
    explanation_text.show(explanation)
    if svg:
        svg.write_text(picture.as_svg(explanation), "utf-8")


@happi.command("refresh")
@_with_target
@click.argument("views", nargs=-1, metavar="[VIEW]...")
@click.option(
    "--watch",
    type=click.FloatRange(0, 86400, min_open=True),
    metavar="SECONDS",
    help="Go on until stopped, with this pause between rounds.",
)
@click.option("--rebuild", is_flag=True, help="Compute the views afresh. With --watch, only at first.")
def refresh_command(target: Target, views: tuple[str, ...], watch: float | None, rebuild: bool) -> None:
    """Bring live views up to date: those named, or all that you own."""
    from happi_pg.client.commands import refresh

    if watch is not None:
        if math.isnan(watch):
            raise click.UsageError("--watch takes a number of seconds.")
        refresh.watch(target, views, watch, rebuild=rebuild)
    elif not refresh.once(target, views, rebuild=rebuild):
        sys.exit(1)


@happi.command("ui")
@_with_target
@click.option("--port", type=click.IntRange(0, 65535), default=8642, show_default=True, help="0 picks a free one.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def ui_command(target: Target, port: int, no_browser: bool) -> None:
    """Explore the database in a browser."""
    from happi_pg.client.explorer import web_server

    web_server.serve(target, port, opens_browser=not no_browser)


@happi.command("doctor")
@_with_target
def doctor_command(target: Target) -> None:
    """Check the installation and every view."""
    from happi_pg.client.commands import doctor

    with target.connect() as session:
        if not doctor.run(session):
            sys.exit(1)


def main() -> None:
    # The modules live as long as the process. This keeps the garbage collector from scanning them, even on exit.
    gc.freeze()
    # Ending quietly when the reader of a pipe has had enough is what other tools do.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        happi(prog_name="happi")
    except HappiError as error:
        terminal.report("error", str(error), error.detail, error.hint)
        if isinstance(error, DatabaseError) and error.rejected_text and error.offset is not None:
            terminal.point_at(error.rejected_text, error.offset)
    except (OSError, UnicodeError) as error:
        terminal.say(f"error: {error}")
    sys.exit(1)
