"""Weighted model counting with Ganak, which runs in a child process because only killing it can stop it.

A postmaster that adopts orphans, as PID 1 in a container does, takes one for a crashed backend and restarts the
server, unless it exits with 0 or 1. No child can promise that: it may abort, or be killed for its memory. So a
backend reaps its children before it exits (`close_all`). Only one that has itself crashed leaves an orphan.
"""

from __future__ import annotations

import functools
import importlib.machinery
import json
import os
import select
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

from happi_pg.inference.provenance import dependence
from happi_pg.inference.solvers.formula import Formula, Gate, is_dnf, variables_of

MAX_CLAUSES = 20_000
# Counting the worlds without the answer is quicker, but 1 − count keeps too few digits below this.
_LEAST_PROB_FROM_COMPLEMENT = 0.01
_CHILD = Path(__file__).with_name("ganak_child.py")

_unclosed: set[Count] = set()


@functools.cache
def command() -> tuple[str, str] | None:
    """This Python's interpreter and the folder of a pyganak that suits it, where both exist."""
    spec = importlib.machinery.PathFinder.find_spec("pyganak", [str(_CHILD.parents[3]), *sys.path])
    # An embedded Python guesses sys.executable from PATH, so it may name another version.
    interpreter = Path(sysconfig.get_config_var("BINDIR"), f"python{sysconfig.get_python_version()}")
    if spec and spec.origin and os.access(interpreter, os.X_OK):
        return str(interpreter), os.path.dirname(spec.origin)
    return None


def _is_readable(descriptor: int, wait: float) -> bool:
    # A backend can hold many files open, and select() takes no descriptor past 1023.
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(max(wait, 0) * 1000))


class _Cnf:
    """The Tseitin encoding of a formula in conjunctive normal form, with a weight for each variable."""

    def __init__(self, formula: Formula, probs: Sequence[float], blocks: Mapping[int, int]) -> None:
        variables = sorted(variables_of(chain.from_iterable(formula)))
        self.numbers: dict[int | Gate, int] = {v: number for number, v in enumerate(variables, 1)}
        self.probs = [probs[variable] for variable in variables]
        self.variable_count = len(variables)
        self.clauses: list[list[int]] = []
        for exclusive_facts in dependence.members(
            {variable: blocks[variable] for variable in variables if variable in blocks}
        ):
            self._make_exclusive(
                exclusive_facts, dependence.conditional_probabilities([probs[variable] for variable in exclusive_facts])
            )

    def _make_exclusive(self, exclusive_facts: Sequence[int], chances: Sequence[float]) -> None:
        """Encodes mutually exclusive facts by independent variables: a fact holds if its variable is the first that is
        true.
        """
        none_yet: list[int] = []
        for variable, chance in zip(exclusive_facts, chances, strict=True):
            turn = self.numbers[variable]
            self.probs[turn - 1] = chance
            self.numbers[variable] = self.all_of([*none_yet, turn])
            none_yet = [self.all_of([*none_yet, -turn])]

    def literal(self, item: int | Gate) -> int:
        if isinstance(item, Gate) and item not in self.numbers:
            self.numbers[item] = self.none_of(item.formula) * (1 if item.negated else -1)
        return self.numbers[item]

    def none_of(self, formula: Formula) -> int:
        return self.all_of([-self.all_of([self.literal(item) for item in clause]) for clause in formula])

    def all_of(self, literals: list[int]) -> int:
        """Returns a new variable for the conjunction. It is defined by an equivalence, so the count stays the same."""
        self.variable_count += 1
        gate = self.variable_count
        self.clauses += [[-gate, literal] for literal in literals]
        self.clauses.append([gate, *(-literal for literal in literals)])
        return gate


class Count:
    """A count that is running in a child process. The caller must `close` it."""

    def __init__(self, program: tuple[str, str], formula: Formula, cnf: _Cnf, low: float) -> None:
        self._complement = low >= _LEAST_PROB_FROM_COMPLEMENT and is_dnf(formula) and all(formula)
        if self._complement:
            cnf.clauses += [[-cnf.literal(item) for item in clause] for clause in formula]
        else:
            cnf.clauses.append([-cnf.none_of(formula)])
        interpreter, folder = program
        with tempfile.TemporaryFile("w+") as problem:
            problem.write(json.dumps({"variables": cnf.variable_count, "probs": cnf.probs, "clauses": cnf.clauses}))
            problem.seek(0)
            self._child = subprocess.Popen(
                [interpreter, "-I", "-S", "-B", str(_CHILD), str(os.getpid()), folder],
                stdin=problem,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # Out of reach of the signals for the backend's group. Elsewhere only those end an orphan.
                start_new_session=sys.platform == "linux",
            )
        _unclosed.add(self)
        self.is_running = True

    def result(self, wait: float = 0.0) -> float | None:
        """Waits up to `wait` seconds for the probability, which it returns only once.

        Returns None if the child has died.
        """
        output = self._child.stdout
        if not (self.is_running and output and _is_readable(output.fileno(), wait)):
            return None
        line = output.readline()
        self.is_running = False
        if not line.endswith(b"\n"):
            return None
        return 1.0 - float(line) if self._complement else float(line)

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        _unclosed.discard(self)
        if self._child.stdout:
            self._child.stdout.close()


def close_all() -> None:
    """For a process that exits without running Python's `finally` clauses, as a backend does on a FATAL error."""
    for count in list(_unclosed):
        count.close()


def start(formula: Formula, probs: Sequence[float], blocks: Mapping[int, int], low: float) -> Count | None:
    """Starts counting, unless Ganak is missing or the formula is too large.

    `low` is a lower bound on the probability.
    """
    program = command()
    if not program or len(formula) > MAX_CLAUSES:
        return None
    try:
        return Count(program, formula, _Cnf(formula, probs, blocks), low)
    except OSError:
        return None
