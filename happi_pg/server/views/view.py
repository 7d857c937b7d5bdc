"""A live view, as read from its tables."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import happi_pg
from happi_pg.errors import NotPermitted, SnapshotTooOld, WrongState
from happi_pg.server import compiling, database, graphs
from happi_pg.server.database import Row, identifier
from happi_pg.sparql.compiled import ViewPlan

FORMAT = 1
COUNTERS = ("added", "offset", "rebuilt", "solved", "postponed", "bounded", "rebuilds")
# Past this many rows to look up, a plan made for the occasion repays its making.
_MOST_ROWS_FOR_KEPT_PLAN = 500

_REGISTERED = """
    SELECT v.relation::oid, v.graph::oid, v.format, n.nspname, c.relname,
           pg_get_userbyid(c.relowner) = current_user AS is_own,
           ARRAY(SELECT attname::text FROM pg_attribute
                 WHERE attrelid = c.oid AND attnum BETWEEN 1 AND v.width ORDER BY attnum) AS columns,
           (SELECT conname FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p') AS primary_key,
           pg_relation_size(v.graph) + pg_relation_size(c.oid) AS bytes
    FROM happi._views v JOIN pg_class c ON c.oid = v.relation JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE v.id = $1
"""


@dataclass
class View:
    id: str
    registered: Row
    control: Row

    def table(self, part: str = "") -> str:
        return table_name(self.id, part)

    @property
    def name(self) -> str:
        return identifier(self.registered["nspname"], self.registered["relname"])

    @property
    def is_deferred(self) -> bool:
        return bool(self.control["mode"] == "deferred")

    @property
    def threshold(self) -> float:
        return float(self.control["threshold"])

    @cached_property
    def graph(self) -> graphs.Graph:
        return graphs.describe(self.registered["graph"])

    @cached_property
    def plan(self) -> ViewPlan:
        """Stored, so that triggers need no compiler, and made again after a rename or an upgrade."""
        if self.control["plan_made_for"] != self._plan_depends_on:
            self.keep_plan(compiling.view_plan(self.control["sparql"], self.graph.schema))
        return self.stored_plan

    @property
    def stored_plan(self) -> ViewPlan:
        """Its SQL may be out of date, but reading it writes nothing, so it works on a standby."""
        return ViewPlan(**json.loads(self.control["plan"]))

    @property
    def _plan_depends_on(self) -> str:
        return f"{happi_pg.__version__} {self.graph.schema}"

    def keep_plan(self, plan: ViewPlan) -> None:
        self.control.update(plan=json.dumps(asdict(plan)), plan_made_for=self._plan_depends_on)
        self.change(plan=("json", self.control["plan"]), plan_made_for=("text", self._plan_depends_on))

    def change(self, **columns: tuple[str, Any]) -> None:
        assignments = ", ".join(f"{name} = ${position}" for position, name in enumerate(columns, 1))
        database.run(f"UPDATE {self.table()} SET {assignments}", *columns.values())

    def record(self, counted: Counter[str], **totals: int) -> None:
        """Also marks the view as changed, which is what fails a writer whose snapshot is older."""
        counters = Counter(json.loads(self.control["counters"])) + counted
        self.control["counters"] = json.dumps({name: counters[name] for name in COUNTERS})
        self.control.update(totals)
        self.change(counters=("jsonb", self.control["counters"]), **{k: ("int8", n) for k, n in totals.items()})

    def look_up(self, sql: str, *arguments: tuple[str, Any]) -> Sequence[Row]:
        """Runs a statement whose first argument lists the rows that it concerns."""
        if len(arguments[0][1]) > _MOST_ROWS_FOR_KEPT_PLAN:
            return database.run_once(sql, *arguments)
        # A plan kept from when the tables were tiny would scan them. The comment retires it as they grow.
        size_class = self.registered["bytes"].bit_length(), self.control["answers"].bit_length()
        return database.run(f"{sql} -- {size_class}", *arguments)


def table_name(view_id: str, part: str = "") -> str:
    return identifier("happi", f"_view_{view_id}" + (f"_{part}" if part else ""))


def find(view_id: str, *, lock: bool = False) -> View | None:
    """None if the snapshot is older than the view, or a restore has not yet filled its tables."""
    for registered in database.run(_REGISTERED, ("text", view_id)):
        # The tables below belong to the owner, who could have put code on them.
        if not registered["is_own"]:
            raise NotPermitted(f'the view "{registered["relname"]}" can be maintained only as its owner')
        if registered["format"] > FORMAT:
            raise WrongState(f'the view "{registered["relname"]}" was made by a newer version of happi')
        if lock:
            database.run("SELECT happi._lock_graph($1)", ("oid", registered["graph"]))
        # Under REPEATABLE READ, the lock alone would let a writer go on from an old snapshot.
        for control in database.run(f"SELECT * FROM {table_name(view_id)}" + (" FOR UPDATE" if lock else "")):
            return View(view_id, dict(registered), dict(control))
    return None


def load(view_id: str, *, lock: bool = False) -> View:
    view = find(view_id, lock=lock)
    if not view:
        raise SnapshotTooOld(
            "could not serialize access: a view was created after this transaction's snapshot",
            hint="Retry the transaction.",
        )
    return view
