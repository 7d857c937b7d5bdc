"""A live view's state, as read from its tables.

Its *entry* is its row of happi._views (`registered`): what triggers and event triggers need, for any role to read. Its
*control row* is the one row of happi._view_ID (`control`): its definition, compiled plan and counters, which belong to
its owner. docs/architecture.md lists its other tables.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import happi_pg
from happi_pg.engine.host import Argument, Host, Record
from happi_pg.engine.queries import stages
from happi_pg.engine.quoting import identifier, literal
from happi_pg.engine.views.sparql_view import SparqlQuery
from happi_pg.engine.views.sql_view import SqlQuery
from happi_pg.engine.views.view_query import ViewQuery
from happi_pg.errors import NotPermitted, SnapshotTooOld, WrongState
from happi_pg.planning.compiled import ViewPlan

FORMAT = 3
COUNTERS = ("added", "offset", "rebuilt", "solved", "postponed", "bounded", "rebuilds")
# The columns of the control row that define a view, with their types.
DEFINITION = {
    "query": "text",
    "mode": "text",
    "threshold": "float8",
    "method": "text",
    "settings": "jsonb",
    "search_path": "text",
}
# Past this many rows to look up, a plan made for the occasion repays its making.
_MOST_ROWS_FOR_CACHED_PLAN = 500

_REGISTERED = """
    SELECT v.relation::oid, v.graph::oid, v.tables::oid[], v.inputs, v.format, v.is_stale, v.is_unchecked,
           v.mode, v.predicates, happi._latest_name(c.oid) AS name,
           pg_get_userbyid(c.relowner) = current_user AS is_own, c.relowner::regrole::text AS owner,
           ARRAY(SELECT (happi._latest_name(c.oid, n))[3] FROM generate_series(1, v.width) n) AS columns,
           (SELECT conname FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p') AS primary_key,
           EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgdeferrable) AS has_deferrable_triggers,
           happi._is_from_another_server(v) AS is_from_another_server,
           happi._is_losing_a_partition(v) AS is_losing_a_partition
    FROM happi._views v JOIN pg_class c ON c.oid = v.relation WHERE v.id = $1
"""
_LOCK = """
    SELECT CASE WHEN mode IN ('commit', 'manual') THEN happi._lock_views(ARRAY[id])
                ELSE happi._lock_table(tables[1]) END
    FROM happi._views WHERE id = $1
"""
_HASHES = 'SELECT array_agg(hashtext(cell COLLATE "C")) FROM unnest($1) cell'
_TYPES = """
    SELECT format_type(atttypid, atttypmod) AS label, typtype = 'e' OR EXISTS (
               SELECT FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod WHERE amname = 'hash' AND opcdefault
               AND opcintype IN (atttypid, CASE typcategory WHEN 'A' THEN typelem END,
                                 CASE WHEN typname IN ('varchar', '_varchar') THEN 'text'::regtype END)
               AND opcintype < 16384) AS is_hashable
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = $1 AND attnum BETWEEN 1 AND $2 ORDER BY attnum
"""
_DEFAULTS = """
    SELECT attname, coalesce(pg_get_expr(adbin, adrelid), 'NULL') AS value
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped
"""


class _ControlPlaces(dict[str, str]):
    """For each view, the ctid at which its control row was last seen."""


@dataclass
class View:
    host: Host
    id: str
    registered: Record
    control: Record
    # False after a restore of the schema alone. `control` then holds the defaults.
    is_built: bool

    def table(self, part: str = "") -> str:
        """The quoted name of one of its tables, such as the part 'answers'. With no part, that of the control row."""
        return table_name(self.id, part)

    @property
    def name(self) -> str:
        return identifier(*self.registered["name"])

    @property
    def is_immediate(self) -> bool:
        return bool(self.control["mode"] == "immediate")

    @property
    def is_unchecked(self) -> bool:
        """Whether it came from a dump, an earlier version or pg_upgrade, and has not been rebuilt since."""
        return bool(self.registered["is_unchecked"] or self.registered["is_from_another_server"])

    @property
    def threshold(self) -> float:
        return float(self.control["threshold"])

    @cached_property
    def query(self) -> ViewQuery:
        entry = self.registered
        if entry["graph"]:
            return SparqlQuery(self.host, entry["tables"], entry["inputs"], self.control["query"])
        return SqlQuery(self.host, entry["tables"], entry["inputs"], self.table("query"), self.control["search_path"])

    @cached_property
    def _typed_columns(self) -> Sequence[Record]:
        if self.registered["graph"]:
            return []
        rows = self.host.run(
            _TYPES, ("oid", self.registered["relation"]), ("int4", len(self.registered["columns"]) - 3)
        )
        return rows if any(row["label"] != "text" for row in rows) else []

    @property
    def types(self) -> list[str]:
        """The types of the query's columns. Empty if every one is text."""
        return [row["label"] for row in self._typed_columns]

    @property
    def hashable(self) -> list[bool]:
        return [row["is_hashable"] for row in self._typed_columns]

    @property
    def lock_key(self) -> tuple[str, int | None]:
        """Any of an immediate view's tables gives the same lock."""
        return "oid", next(iter(self.registered["tables"]), None)

    @cached_property
    def plan(self) -> ViewPlan:
        """Its compiled statements. They are stored, so that triggers need no compiler, until a rename or an upgrade."""
        if self.control["plan_made_for"] != self._plan_depends_on:
            self.store_plan(self.query.compile())
        return self.stored_plan

    @property
    def stored_plan(self) -> ViewPlan:
        """As `plan`, but never writes, so it works on a standby. Its SQL may be out of date."""
        return ViewPlan.from_json(self.control["plan"]) if self.control["plan"] else self.query.compile()

    @cached_property
    def _plan_depends_on(self) -> str:
        form = "" if self.host.has_extension else " in stages"
        return f"{happi_pg.__version__} {self.query.fingerprint()}{form}"

    def arguments_for(self, statement: str, *arguments: Argument) -> list[Argument]:
        """Those of a statement of the plan. If it has stages, this runs them, so it must be in the same snapshot."""
        if statement not in self.plan.stages:
            return list(arguments)
        unused = [("int8", None)] * (ViewPlan.RESULTS_PARAMETER - 1 - len(arguments))
        return [*arguments, *unused, stages.results_of(self.host, self.plan.stages[statement], *arguments, *unused)]

    def spellings(self) -> list[bool] | None:
        """For a SPARQL view: which spellings of its constants the graph has. A change to that calls for a rebuild."""
        found: list[bool] | None = self.host.value(self.plan.spellings) if self.plan.spellings else None
        return found

    def store_plan(self, plan: ViewPlan) -> None:
        self.control.update(plan=plan.to_json(), plan_made_for=self._plan_depends_on)
        self.change(plan=("json", self.control["plan"]), plan_made_for=("text", self._plan_depends_on))
        self.register_predicates(plan.predicates)

    def register_predicates(self, cells: list[str] | None) -> None:
        """Records which predicates a SPARQL view reads, so that its triggers can skip all other facts."""
        hashes = cells and self.host.value(_HASHES, ("text[]", cells))
        if hashes != self.registered["predicates"]:
            self.register("predicates", "int4[]", hashes)

    def change(self, **columns: tuple[str, Any]) -> None:
        """Sets columns of the control row, each given as (type, value)."""
        assignments = ", ".join(f"{name} = ${position}" for position, name in enumerate(columns, 1))
        _on_control_row(
            self.host,
            self.id,
            f"UPDATE {self.table()} SET step = step + 1, {assignments}",
            "RETURNING ctid",
            *columns.values(),
        )

    def register(self, column: str, type_name: str, value: object) -> None:
        """Sets a column of the entry. The triggers of happi._views act on that."""
        self.host.run(f"UPDATE happi._own_views SET {column} = $2 WHERE id = $1", ("text", self.id), (type_name, value))
        self.registered[column] = value

    def reread_entry(self) -> None:
        """Its tables may have changed, so this must come before any use of `query`."""
        self.registered = _registered(self.host, self.id)

    def record(self, counted: Counter[str], **totals: int) -> None:
        """Adds to the counters, and sets totals such as `answers`.

        That also updates the control row, which is what fails a concurrent writer whose snapshot is older.
        """
        counters = Counter(json.loads(self.control["counters"])) + counted
        self.control["counters"] = json.dumps({name: counters[name] for name in COUNTERS})
        self.control.update(totals)
        self.change(counters=("jsonb", self.control["counters"]), **{k: ("int8", n) for k, n in totals.items()})

    @cached_property
    def _size_class(self) -> tuple[int, int]:
        """The orders of magnitude of its tables and of its number of answers."""
        size = self.host.value(
            "SELECT sum(pg_relation_size(tbl))::int8 FROM unnest($1) tbl",
            ("oid[]", [*self.registered["tables"], self.registered["relation"]]),
        )
        return size.bit_length(), self.control["answers"].bit_length()

    def look_up(self, sql: str, *arguments: tuple[str, Any]) -> Sequence[Record]:
        """Runs a statement whose first argument lists the rows that it concerns."""
        if len(arguments[0][1]) > _MOST_ROWS_FOR_CACHED_PLAN:
            with self.host.locally_set({"enable_seqscan": "on"}):
                return self.host.run_once(sql, *arguments)
        # A plan cached from when the tables were tiny would scan them. The comment retires it as they grow.
        return self.host.run(f"{sql} -- {self._size_class}", *arguments)


def table_name(view_id: str, part: str = "") -> str:
    return identifier("happi", f"_view_{view_id}" + (f"_{part}" if part else ""))


def _on_control_row(host: Host, view_id: str, start: str, end: str, *arguments: tuple[str, Any]) -> Sequence[Record]:
    """Runs a statement on the control row, by its ctid where that is known. `start` and `end` go around the WHERE.

    Each update leaves a dead version of the row until its transaction ends, so a plain scan would get ever slower.
    """
    rows: Sequence[Record] = []
    places = host.state(_ControlPlaces)
    if place := places.get(view_id):
        # As in View.look_up, the comment retires the plan as the table grows.
        sql = f"{start} WHERE ctid = ${len(arguments) + 1} {end} -- {int(place[1:].partition(',')[0]).bit_length()}"
        rows = host.run(sql, *arguments, ("tid", place))
    rows = rows or host.run(f"{start} {end}", *arguments)
    if rows:
        places[view_id] = rows[0]["ctid"]
    return rows


def define(host: Host, view_id: str, definition: Record) -> None:
    """Makes the definition the control row's defaults, so that a dump of the schema alone has it."""
    defaults = (
        f"ALTER {name} SET DEFAULT {literal(str(definition[name]))}::{type_name}"
        for name, type_name in DEFINITION.items()
    )
    host.run_once(f"ALTER TABLE {table_name(view_id)} {', '.join(defaults)}")


def _registered(host: Host, view_id: str) -> Record:
    for registered in host.run(_REGISTERED, ("text", view_id)):
        if not registered["name"]:
            break
        # The view's tables belong to the owner, who could have put code on them.
        if not registered["is_own"]:
            raise NotPermitted(
                f'the view "{registered["name"][1]}" can be maintained only as its owner',
                hint=None if host.has_extension else f"Connect as {registered['owner']}, or SET ROLE to it.",
            )
        if registered["format"] > FORMAT:
            raise WrongState(f'the view "{registered["name"][1]}" was made by a newer version of happi')
        return dict(registered)
    raise SnapshotTooOld(
        "could not serialize access: a view was created or dropped after this transaction's snapshot",
        hint="Retry the transaction.",
    )


def load(host: Host, view_id: str, *, lock: bool = False) -> View:
    """Reads a view's state. With `lock`, first waits until no other transaction is maintaining the view."""
    if lock:
        # Before the entry is read, since whoever holds the lock may change it.
        host.run(_LOCK, ("text", view_id))
    registered, table = _registered(host, view_id), table_name(view_id)
    # Under REPEATABLE READ, the lock alone would let a writer go on from an old snapshot.
    for row in _on_control_row(host, view_id, f"SELECT ctid, * FROM {table}", "FOR UPDATE" if lock else ""):
        control = dict(row)
        if registered["format"] == 1:
            control["query"] = control["sparql"]
        return View(host, view_id, registered, control, is_built=True)
    if registered["format"] == 1:
        raise WrongState(
            f'the view "{registered["name"][1]}" was restored without its query',
            hint="Call happi_drop_view, and create it again.",
        )
    defaults = (f"{row['value']} AS {identifier(row['attname'])}" for row in host.run(_DEFAULTS, ("text", table)))
    return View(host, view_id, registered, dict(host.run_once(f"SELECT {', '.join(defaults)}")[0]), is_built=False)
