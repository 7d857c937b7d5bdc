"""What goes into and comes out of compiling a query: plain values that need no parser and no sqlglot."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from enum import Enum
from typing import Any, ClassVar, NamedTuple

# The name of the subquery that Citus is to hand to its workers whole.
ON_WORKERS = "_on_workers"


class Shortcut(Enum):
    """Those of happi.shortcuts_off that the planner takes."""

    MINIMISING = "minimising"
    SAFE_PLANS = "safe_plans"
    LONE_DERIVATIONS = "lone_derivations"
    SMALL_ANSWERS = "small_answers"


class Form(Enum):
    # It calls Python inline, so it needs the extension.
    ONE_STATEMENT = "one statement"
    # A StagedQuery, with a column for each of the query's own.
    STAGES = "stages"
    # A StagedQuery, with the answer as one jsonb.
    STAGES_WITH_JSON = "stages with JSON"


class Wanted(str, Enum):
    """What happi._outcomes gives with each outcome of a group. Users store these values in compiled text."""

    CONDITIONS = "conditions"
    # The same, for just the outcomes that the sampled worlds have.
    SAMPLED_CONDITIONS = "sampled conditions"
    PROBABILITIES = "exactly"
    # The same, by a shortcut where it is a count of independent rows.
    QUICK_PROBABILITIES = "quickly"
    SAMPLED_COUNTS = "sampled"
    # One row in place of the outcomes.
    EXPECTED_VALUES = "expected"


@dataclass(frozen=True)
class Options:
    method: str
    shortcuts_off: frozenset[str]
    # Whether the statement may leave its hard answers to its caller, and so run in parallel.
    leaves_hard_answers: bool = False
    # What happi._work_out takes, for a worker of Citus, which does not have the caller's settings.
    for_workers: str | None = None
    form: Form = Form.ONE_STATEMENT

    @property
    def is_sampled(self) -> bool:
        return self.method == "sample"

    @property
    def is_staged(self) -> bool:
        return self.form is not Form.ONE_STATEMENT

    @property
    def may_expand(self) -> bool:
        return "expansion" not in self.shortcuts_off

    def uses(self, shortcut: Shortcut) -> bool:
        """Every other method promises to be all that runs."""
        return self.method == "auto" and shortcut.value not in self.shortcuts_off


class PythonFunction(str, Enum):
    OUTCOMES = "outcomes"
    NETWORK = "network"
    REACHED = "reached"
    REACHED_NEARBY = "reached nearby"
    CACHE_ROWS = "cache rows"


class Finish(str, Enum):
    """What Python makes of an answer's packed derivations."""

    BOUNDS = "bounds"
    # Top-k decides which of the hard answers to solve.
    LEAVE_UNSOLVED = "leave unsolved"
    # An error in place of bounds.
    SINGLE_NUMBER = "single number"
    TRACE_OF_GRAPH = "trace of graph"
    TRACE_OF_TABLES = "trace of tables"


class LastColumn(Enum):
    """What the last statement has after the answer's own columns, which are c0, c1 and so on."""

    EXACT = "_exact"
    PACKED = "_packed"
    # Only under WITH TIES.
    RANK = "_tie"
    # Only in a trace.
    TRACE_CONTEXT = "_context"
    IS_MATCH = "_is_match"


class Statement(NamedTuple):
    """$1 is the threshold, and $2 a jsonb with the results of earlier stages, by slot and then by key."""

    sql: str
    # Those that it reads.
    slots: tuple[int, ...] = ()


class Stage(NamedTuple):
    """Each row of its statement has a key, and then the arguments to which Python applies the function."""

    statement: Statement
    function: PythonFunction
    # Where its results go.
    slot: int
    # Whether it is part of a recursive step, and so may find more rows once there are more results.
    is_recursive: bool
    # For REACHED_NEARBY: lists the whole network. It runs only if some start needs that.
    on_demand: Statement | None = None


class StagedQuery(NamedTuple):
    stages: tuple[Stage, ...]
    # A row for each answer, in the query's order.
    last: Statement
    # One row (count, offset).
    limit: Statement | None
    keeps_ties: bool
    columns: tuple[str, ...]
    finish: Finish
    method: str
    tries_small_answers: bool
    # Of the columns, as SQL writes them.
    types: Sequence[str]
    # For a client that groups the answers itself, where it may; see staging/ungrouped.py.
    ungrouped: str | None = None

    @property
    def statements(self) -> list[Statement]:
        of_stages = (each for stage in self.stages for each in (stage.statement, stage.on_demand))
        return list(filter(None, [*of_stages, self.limit, self.last]))

    def to_json(self) -> str:
        return json.dumps(self, ensure_ascii=False)

    @staticmethod
    def from_json(text: str) -> StagedQuery:
        stages, last, limit, keeps_ties, columns, finish, *rest = json.loads(text)
        return StagedQuery(
            _stages(stages),
            _statement(last),
            limit and _statement(limit),
            keeps_ties,
            tuple(columns),
            Finish(finish),
            *rest,
        )


def _statement(stored: list[Any]) -> Statement:
    return Statement(stored[0], tuple(stored[1]))


def _stages(stored: list[Any]) -> tuple[Stage, ...]:
    return tuple(
        Stage(_statement(each), PythonFunction(function), slot, is_recursive, on_demand and _statement(on_demand))
        for each, function, slot, is_recursive, on_demand in stored
    )


Compiled = str | StagedQuery


def one_statement(compiled: Compiled) -> str:
    """For what was compiled in Form.ONE_STATEMENT."""
    assert isinstance(compiled, str)
    return compiled


@dataclass(frozen=True)
class ViewPlan:
    """Its statements give a row for each answer: (terms text[], derivations bytea, lone_prob float8, count).

    A query that has only `everything` is rebuilt whenever a fact comes or goes.
    """

    # The parameter in which a statement with stages, and each of those, gets the results of earlier stages.
    RESULTS_PARAMETER: ClassVar[int] = 4

    variables: list[str]
    may_be_unbound: bool
    is_monotone: bool
    everything: str
    # Without conditions: just the derivations that use one of the facts $1, with the keys $3, at most $2 of them.
    through_facts: str | None
    # With conditions: just the terms and count of those answers, and all the derivations of the answers $1.
    answers_through_facts: str | None
    of_answers: str | None
    # The only predicates that can matter, or None for all.
    predicates: list[str] | None = None
    # Gives one boolean[]. When it changes, a constant of the query is spelled differently in answers.
    spellings: str | None = None
    # The places among the view's tables of those that a part without derivations reads.
    rebuilt_by: list[int] = field(default_factory=list)
    # For tables with keys: rows (id, prob) for the facts $1 with the keys $3, and rows (id, name) for all facts.
    present: str | None = None
    names: str | None = None
    # Whether it leaves out answers of probability 0, so that even a changed probability calls for a rebuild.
    is_pruned: bool = False
    # Where no statement can call Python: the stages of each one that needs any, by its text.
    stages: dict[str, tuple[Stage, ...]] = field(default_factory=dict)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> ViewPlan:
        """A plan from an earlier version may have other keys."""
        stored = json.loads(text)
        stored["stages"] = {sql: _stages(each) for sql, each in stored.get("stages", {}).items()}
        return ViewPlan(**{each.name: stored[each.name] for each in fields(ViewPlan) if each.name in stored})
