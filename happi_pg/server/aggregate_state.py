"""Reads the state of the aggregates happi_prob, happi_poly and happi_provenance.

They collect their rows with array_append, and the final function gets that array in PostgreSQL's binary format. Each
element is one row: an array of ids, or a pair of arrays with ids and probabilities. See docs/architecture.md for why.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Iterator
from typing import Any

from happi_pg.errors import InvalidValue, Malformed, excerpt
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Derivation, check_size, checked_ids

# Dimensions, whether any element is NULL, and the element type; then the first dimension's length.
_HEADER = struct.Struct(">iiI")
_LENGTH = struct.Struct(">i")
_FIRST_ELEMENT = 20
_FLOAT8 = 701


def _length(array: bytes) -> int:
    dimensions, _, _ = _HEADER.unpack_from(array)
    if dimensions > 1:
        raise InvalidValue("ids and probabilities must be one-dimensional arrays")
    return _LENGTH.unpack_from(array, _HEADER.size)[0] if dimensions else 0


def _elements(array: bytes) -> Iterator[bytes | None]:
    at = _FIRST_ELEMENT
    for _ in range(_length(array)):
        (size,) = _LENGTH.unpack_from(array, at)
        at += _LENGTH.size
        if size < 0:
            yield None
        else:
            yield array[at : at + size]
            at += size


def _numbers(array: bytes) -> tuple[Any, ...]:
    """Decodes an array of int8 or float8. One that the user wrote as an untyped literal arrives as its text."""
    if array[:1] != b"\0":
        return _numbers_of_literal(array)
    try:
        _, has_null, element_type = _HEADER.unpack_from(array)
        code = "d" if element_type == _FLOAT8 else "q"
        length = _length(array)
        if 0 <= length < len(array) and has_null:
            return tuple(item and struct.unpack(f">{code}", item)[0] for item in _elements(array))
        if 0 <= length < len(array):
            return struct.unpack_from(">" + f"4x{code}" * length, array, _FIRST_ELEMENT) if length else ()
    except struct.error:
        pass
    # The type's text form can spell any bytes.
    raise Malformed(f"\\x{array[:20].hex()} is not an array of numbers")


def _numbers_of_literal(literal: bytes) -> tuple[Any, ...]:
    text = literal.decode(errors="replace").strip()
    try:
        numbers = tuple(json.loads(f"[{text[1:-1].lower()}]"))
        if text[:1] + text[-1:] == "{}" and all(type(n) in (int, float, type(None)) for n in numbers):
            return numbers
    except (ValueError, RecursionError):
        pass
    raise Malformed(f"{excerpt(text)} is not an array of numbers")


def _present_rows(state: bytes, budget: Budget) -> Iterator[bytes]:
    """The rows that are not NULL."""
    check_size(_length(state))
    for row in _elements(state):
        budget.allow_interrupt()
        if row is not None:
            yield row


def id_rows(state: bytes, budget: Budget) -> list[Derivation]:
    return [checked_ids(_numbers(row)) for row in _present_rows(state, budget)]


def id_and_prob_rows(state: bytes, budget: Budget) -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...]]]:
    for row in _present_rows(state, budget):
        arguments = list(_elements(row))
        if len(arguments) != 2:
            raise InvalidValue("the aggregate takes two arrays: the ids of some facts and their probabilities")
        if arguments[0] is not None and arguments[1] is not None:
            ids = _numbers(arguments[0])
            if float in map(type, ids):
                raise InvalidValue("the ids of facts must be integers", hint="Ids come first, then probabilities.")
            yield ids, _numbers(arguments[1])
