"""Turns scores into probabilities. A score is rescaled only if --scale or --score asks for it."""

from __future__ import annotations

import math
import re
from decimal import Decimal

from happi_pg.errors import excerpt
from happi_pg.loading.options import BadRow, OffScale, Options, Report

_NUMBER = re.compile(r"\s*([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(%?)\s*")
_THOUSANDS = re.compile(r"\+?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_FOR_LOGITS = "For logits, pass --score logistic."
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "\\n", "<na>", "-", "?"}


def is_missing(text: str) -> bool:
    return text.strip().casefold() in _MISSING


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


class ScoreReader:
    """Parses the scores of one file.

    `commas_likely` is for files from countries where a comma marks decimals and a point groups thousands.
    """

    def __init__(self, options: Options, report: Report, *, commas_likely: bool = False) -> None:
        self.options, self.report, self.commas_likely = options, report, commas_likely
        self._is_rescaled = bool(options.scale or options.score)
        self._is_plain = not self._is_rescaled and options.decimal != ","

    def probability(self, text: str, line: int | None) -> float:
        if self._is_plain and text.isascii() and "_" not in text:
            try:
                if 0 <= (prob := float(text)) <= 1:
                    return prob + 0.0
            except ValueError:
                pass
        if is_missing(text):
            return self.default(line, f"the score {excerpt(text)} is not a number" if text else "the score is missing")
        weight = self._weight(text, line)
        if self.options.score == "logistic":
            return 1 / (1 + math.exp(-weight)) if weight > 0 else math.exp(weight) / (1 + math.exp(weight))
        if self.options.score == "exp":
            if weight > 0:
                raise self._off_scale(text, line, "is no logarithm of a probability", _FOR_LOGITS)
            return math.exp(weight)
        if weight < 0:
            hint = f"{_FOR_LOGITS} For natural logarithms of probabilities, pass --score exp."
            raise self._off_scale(text, line, "is negative", hint)
        if weight == math.inf:
            raise self.report.bad_row(line, f"the score {excerpt(text)} is too large")
        if self.options.score:
            return min(weight, 1.0) if self.options.score == "clip" else weight / (1 + weight)
        if weight > 1:
            raise self._off_scale(
                text,
                line,
                f"is no probability, since it exceeds 1{' when scaled' if self._is_rescaled else ''}",
                "For scores out of N, pass --scale N. For weights that exceed 1, pass --score clip or saturate.",
            )
        return weight + 0.0

    def default(self, line: int | None, complaint: str) -> float:
        if self.options.default_prob is None:
            raise self.report.bad_row(line, complaint, "To give such rows a probability, pass --default-prob P.")
        return self.options.default_prob

    def _off_scale(self, text: str, line: int | None, complaint: str, hint: str) -> BadRow:
        return self.report.bad_row(line, f"the score {excerpt(text)} {complaint}", hint, OffScale)

    def _weight(self, text: str, line: int | None) -> float:
        decimal = self.options.decimal
        grouping = {",": ".", ".": ","}.get(decimal or "")
        is_grouped = grouping and re.match(rf"\s*[1-9][0-9]{{0,2}}([{grouping}][0-9]{{3}})+(?![0-9])", text)
        number = _NUMBER.fullmatch(text.replace(grouping, "") if grouping and is_grouped else text)
        if not number or (grouping and grouping in number[1]):
            raise self.report.bad_row(line, f"the score {excerpt(text)} is not a number")
        grouped = _THOUSANDS.fullmatch(number[1])
        if grouped and self._is_rescaled and not decimal and (grouped[1] == ",") != self.commas_likely:
            raise self.report.fault(
                line,
                f"in the score {excerpt(text)}, {grouped[1]!r} could mark decimals or thousands",
                "Pass --decimal . or --decimal ,",
            )
        divisor = Decimal(repr(self.options.scale or 1)) * (100 if number[2] else 1)
        return float(Decimal(number[1].replace(",", ".")) / divisor)
