"""happi_bind: puts values in the place of $1, $2 and so on, as literals that can never be read as SQL."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine.host import Host
from happi_pg.engine.quoting import literal
from happi_pg.errors import InvalidValue, UndefinedParameter
from happi_pg.relational.parsing import tokens
from happi_pg.wording import plural


def constant(value: str | None) -> str:
    return "NULL" if value is None else literal(value)


def bind(host: Host, sql: str | None, values: Sequence[str | None] | None) -> str:
    if sql is None:
        raise InvalidValue("the query must not be NULL")
    if values is None or not all(value is None or isinstance(value, str) for value in values):
        raise InvalidValue("the parameters must be a list of values", hint="For one NULL, write happi_bind(sql, NULL).")
    used = max((parameter.number for parameter in _parameters(host, sql)), default=0)
    if len(values) > used:
        raise InvalidValue(
            f"the query has {plural(used, 'parameter')}, but was given {plural(len(values), 'value')}",
            hint="Write its parameters as $1, $2 and so on, without quotes.",
        )
    return substitute(host, sql, list(map(constant, values)))


def substitute(host: Host, sql: str, expressions: Sequence[str]) -> str:
    """`expressions` has the SQL for each parameter."""
    parts, place = [], 0
    for number, start, end, needs_brackets in _parameters(host, sql):
        if not 1 <= number <= len(expressions):
            raise UndefinedParameter(
                f"there is no parameter ${number}", detail=f"The query was given {plural(len(expressions), 'value')}."
            )
        parts += [sql[place:start], f"({expressions[number - 1]})" if needs_brackets else expressions[number - 1]]
        place = end
    return "".join(parts) + sql[place:]


def _parameters(host: Host, sql: str) -> list[tokens.Parameter]:
    if "$" not in sql:
        return []
    is_standard = host.current_settings(["standard_conforming_strings"])["standard_conforming_strings"] == "on"
    return tokens.parameters(sql, has_standard_strings=is_standard)
