"""Predicate pushdown to the workers of Citus: which expressions have the same value there as on the coordinator.

A worker has its own TimeZone, DateStyle and search path, and sees no local table. So in

    SELECT k FROM t WHERE k % 2 = 0 AND at::date = '2020-01-02'

the first predicate is sent, and the second is applied to the gathered rows. Whatever is not known to be safe stays.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import Enum, auto

from happi_pg.planning.python_calls import PythonCall
from happi_pg.planning.syntax import references, tree
from happi_pg.planning.syntax.tree import ColumnRef, Node, Operator


class _Use(Enum):
    """What a part of an expression does, as far as that decides where it may run."""

    COMPARISON = auto()
    CALCULATION = auto()
    DIVISION = auto()
    # A constant that no rounding changes: a single digit.
    SHORT_CONSTANT = auto()
    OTHER_CONSTANT = auto()
    # The word before a constant, as in date '2020-01-02'.
    DATE_CONSTANT = auto()
    UNKNOWN = auto()


_COMPARING = "= <> != < <= > >= , ( ) and or not in is null true false between distinct from coalesce"
_CALCULATING = "+ - * % like ilike case when then else end lower upper length abs"
_USE_OF_WORD = {
    **dict.fromkeys(_COMPARING.split(), _Use.COMPARISON),
    **dict.fromkeys(_CALCULATING.split(), _Use.CALCULATION),
    "/": _Use.DIVISION,
    "date": _Use.DATE_CONSTANT,
}
_USE_OF_OPERATOR = {
    **dict.fromkeys(Operator, _Use.COMPARISON),
    **dict.fromkeys((Operator.ADD, Operator.SUB, Operator.MUL), _Use.CALCULATION),
    Operator.DIV: _Use.DIVISION,
    Operator.CONCAT: _Use.UNKNOWN,
}
_COMPARING_NODES = (ColumnRef, tree.Boolean, tree.Null, tree.Parenthesised, tree.Row, tree.Not, tree.IsNull, tree.In)
_FLOATS = ("real", "double precision")


def may_be_sent(node: Node, sources: Sequence[Node], *, is_gathered: bool = False) -> bool:
    """`is_gathered` means that we write the workers' query, and not Citus."""
    tables = [source for source in sources if isinstance(source, tree.Table)]
    if not any(table.has_users_sql for table in tables):
        # Our own functions are on every worker, and depend on no setting.
        return not any(isinstance(each, tree.Select | tree.Parameter | PythonCall) for each in node.walk())
    if isinstance(node, ColumnRef):
        return True
    types = _types_of_columns(node, tables)
    if not all(types) or any(map(_is_read_by_settings, types)):
        return False
    return set(_uses(node)) <= _allowed_uses(types, is_gathered)


def _types_of_columns(node: Node, tables: Sequence[tree.Table]) -> set[str]:
    """Under any domain. Empty for a whole row, and for a column of another source."""
    declared = {(t.alias, name): text for t in tables if t.sharding for name, text in t.sharding.types}

    def type_of(column: ColumnRef) -> str:
        found = declared.get(references.key_of(column), "")
        return column.description.unsized_type if found and column.description else found

    return set(map(type_of, references.columns_in(node).values()))


def _is_read_by_settings(type_name: str) -> bool:
    return "interval" in type_name or "money" in type_name or type_name.startswith("reg")


def _allowed_uses(types: set[str], is_gathered: bool) -> set[_Use]:
    times = {name for name in types if "date" in name or "time" in name or name.startswith("tstz")}
    if len(times) > 1:
        # Comparing a date with a timestamptz depends on TimeZone.
        return set()
    allowed = {_Use.COMPARISON, _Use.SHORT_CONSTANT, _Use.OTHER_CONSTANT}
    if not times:
        allowed |= {_Use.CALCULATION, _Use.DIVISION}
    elif times == {"date"}:
        allowed.add(_Use.DATE_CONSTANT)
    if not is_gathered and not types.isdisjoint(_FLOATS):
        # Citus writes a float for its workers with only the caller's extra_float_digits.
        allowed -= {_Use.OTHER_CONSTANT, _Use.DIVISION}
    return allowed


def _uses(expression: Node) -> Iterator[_Use]:
    for node in expression.walk():
        match node:
            case tree.Verbatim(parts):
                yield from (_use_of_text(part) for part in parts if isinstance(part, str))
            case tree.Literal(text, is_string):
                yield _use_of_string(text) if is_string else _use_of_number(text)
            case tree.Operation(operator):
                yield _USE_OF_OPERATOR[operator]
            case tree.Case() | tree.When():
                yield _Use.CALCULATION
            case tree.Call(None, "coalesce"):
                yield _Use.COMPARISON
            case _:
                yield _Use.COMPARISON if isinstance(node, _COMPARING_NODES) else _Use.UNKNOWN


def _use_of_text(part: str) -> _Use:
    if not isinstance(part, tree.UserToken):
        # What the compiler has put between the user's tokens.
        return _Use.UNKNOWN if part.strip("() ") else _Use.COMPARISON
    if isinstance(part, tree.UserNumber):
        return _use_of_number(part)
    if isinstance(part, tree.UserString):
        return _use_of_string(part) if part.startswith("'") else _Use.UNKNOWN
    return _USE_OF_WORD.get(part.lower(), _Use.UNKNOWN)


def _use_of_number(text: str) -> _Use:
    return _Use.SHORT_CONSTANT if len(text) == 1 else _Use.OTHER_CONSTANT


def _use_of_string(text: str) -> _Use:
    """A backslash is read by standard_conforming_strings."""
    return _Use.UNKNOWN if "\\" in text else _Use.OTHER_CONSTANT
