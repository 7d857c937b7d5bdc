"""What the server tells a client about a query's result, so that no client has to read query text itself."""

from typing import NamedTuple


class ResultShape(NamedTuple):
    """The entry points `sql_result_shape` and `sparql_result_shape` return these fields as a JSON object."""

    # The names of the output columns, or of the selected variables.
    columns: list[str]
    # Whether the outermost query has ORDER BY.
    is_ordered: bool
    # Whether the outermost query has LIMIT, OFFSET or FETCH.
    has_limit: bool
    # The positions of the columns that hold aggregates, from 0. It is empty unless the other columns identify a group.
    # Only then does a group have at most one row in any world, so that its rows form a probability distribution.
    distribution_columns: list[int]
    # Whether it is a SPARQL ASK query.
    is_ask: bool = False
