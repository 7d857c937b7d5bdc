"""What the compiler needs to ask of PostgreSQL. Plain values, which need no sqlglot."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from happi_pg.errors import NeedsExtension, Unsupported
from happi_pg.planning.columns import Column, Dependence, Sharding

if TYPE_CHECKING:
    from happi_pg.planning.branches import Aliases, Branch
    from happi_pg.planning.facts import Fact


@dataclass(frozen=True)
class LiveView:
    """What makes a table a live view."""

    id: str
    # How many of the table's columns are the query's own. The three probabilities follow them.
    width: int
    # The oid of its graph or, for a query in SQL, of the ordinary view that holds that query.
    source: int
    is_sparql: bool


@dataclass(frozen=True)
class Table:
    """Or a view, or anything else that FROM can name."""

    oid: int
    namespace: str
    name: str
    columns: tuple[Column, ...]
    # Itself, or the uncertain table that it is a partition or a child table of.
    root: int
    # Whether any of its rows are uncertain. A view or a parent can be so without a probability of its own.
    is_uncertain: bool = False
    prob: Column | None = None
    # The columns that name a row.
    key: tuple[Column, ...] = ()
    # For a graph: its subject, predicate and object.
    terms: tuple[Column, ...] = ()
    # The check constraint that makes it uncertain, and whether that is known to hold for all its rows.
    constraint: str | None = None
    is_validated: bool = False
    # Whether an index proves that no two rows of the root have one key.
    is_key_enforced: bool = False
    # Sets of columns in which no two rows without a NULL are equal, and the columns that an index starts with.
    unique_indexes: tuple[tuple[str, ...], ...] = ()
    indexed: tuple[str, ...] = ()
    # Whether the root has partitions or child tables, and whether any of them is foreign.
    is_tree: bool = False
    is_foreign: bool = False
    # Whether it is an ordinary table, and so neither partitioned nor foreign.
    is_plain: bool = False
    is_view: bool = False
    # The oids of all that a view reads.
    under: tuple[int, ...] = ()
    is_barrier: bool = False
    # Whether two readings of a view in one statement can give different rows.
    may_vary: bool = False
    dependences: tuple[Dependence, ...] = ()
    sharding: Sharding | None = None
    live_view: LiveView | None = None
    # Other uncertain tables that have a child table in common with the root.
    overlaps: frozenset[int] = frozenset()

    @property
    def unique_keys(self) -> tuple[tuple[str, ...], ...]:
        """Sets of columns whose values tell any two rows apart."""
        usable = {column.name for column in self.columns if column.family and not column.may_be_null}
        return tuple(names for names in self.unique_indexes if usable.issuperset(names))

    @property
    def is_elsewhere(self) -> bool:
        """Whether its rows lie on other servers, where two can have one place."""
        return self.is_foreign or self.sharding is not None

    @property
    def key_across_shards(self) -> tuple[Column, ...]:
        """The key with the distribution column, where an index proves only both together."""
        place = [column for column in self.columns if self.sharding and column.name == self.sharding.column]
        names = {column.name for column in (*self.key, *place)}
        is_proven = any(names.issuperset(unique) for unique in self.unique_indexes)
        return (*self.key, *place) if self.key and place and is_proven and not self.is_key_enforced else ()

    @property
    def has_integer_key(self) -> bool:
        return len(self.key) == 1 and self.key[0].is_integer


class Catalog(Protocol):
    """Names are read under the caller's search path."""

    def table(self, name: Sequence[str]) -> Table: ...

    def source_of(self, view: Table) -> Table:
        """The graph of a live view, or the ordinary view that holds its SQL."""

    def sparql_branches(self, view: Table, aliases: Aliases, fact_of: Callable[[str], Fact]) -> list[Branch]:
        """The query of a live view in SPARQL. `fact_of` gives the fact for a use of the graph, by its alias."""

    def settings_needed_by(self, view: Table) -> dict[str, str]:
        """Those of a live view's creation, if its query could give other rows without them."""

    def must_check_rows_of(self, view: Table) -> bool:
        """Whether a live view's query could, with no write, fail to return a row that the view has stored."""

    def with_settings(self, settings: Mapping[str, str]) -> AbstractContextManager[None]: ...

    def seen(self) -> list[Table]:
        """Every table that has been asked for."""

    def out_of_reach(self, view: Table) -> str | None:
        """Why the caller would not read the view's tables as the view does, if that is so."""

    def probability_columns(self, view: Table) -> list[bool]:
        """For a view that is out of reach: which of its columns are a table's probability."""

    def definition(self, view: Table) -> str: ...

    def columns(self, sql: str) -> list[Column]: ...

    def fault(self, sql: str) -> str | None:
        """The SQLSTATE with which PostgreSQL rejects a query, if it does."""

    def function_kinds(self, names: Collection[str]) -> dict[str, set[str]]:
        """What each name's functions are: aggregate, ordinary, set, volatile, user-defined or user-defined volatile."""

    def extremes(self, name: str) -> list[tuple[str, str]]:
        """The schema and type of each user-defined min or max that follows its type's default order."""

    def is_accepted_when_run(self, sql: str) -> bool:
        """Under the search path of the finished statement, which for a live view is not that of its text."""

    def expected_rows(self, sql: str) -> float: ...


def refusal(feature: str, hint: str) -> Unsupported:
    return Unsupported(f"{feature} over uncertain rows is not supported", hint=hint)


def owners_privileges_need_extension() -> NeedsExtension:
    return NeedsExtension("reading a view with its owner's privileges", hint="Ask for SELECT on the view's tables.")
