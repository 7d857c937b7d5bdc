"""What the user said about a file, and what was found out about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from happi_pg.errors import InvalidValue, Malformed

Fact = tuple[str, str, str, float]

RDF_FORMATS = ("ntriples", "turtle", "rdfxml")
FORMATS = ("tsv", "csv", "json", "jsonl", "parquet", "xlsx", "nell", "conceptnet", "string", "problog", *RDF_FORMATS)
SCORES = ("clip", "saturate", "logistic", "exp")
UNDIRECTED = "the file has undirected edges, and each is read from source to target only"


@dataclass(frozen=True)
class Options:
    format: str | None = None
    columns: tuple[str, ...] | None = None
    predicate: str | None = None
    scale: float | None = None
    score: str | None = None
    prob_predicate: str | None = None
    duplicates: str = "keep"
    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    quotes: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad: bool = False
    default_prob: float | None = None
    symmetric: bool = False
    functional: tuple[str, ...] = ()

    @property
    def prob_without_score(self) -> float:
        return 1.0 if self.default_prob is None else self.default_prob

    def check(self) -> None:
        """For the library. The command line checks each option as it parses it."""
        rules = {
            "format": (self.format in (None, *FORMATS), f"one of {', '.join(FORMATS)}"),
            "columns": (self.columns is None or len(self.columns) == 4, "subject, predicate, object and score"),
            "scale": (self.scale is None or 0 < self.scale < math.inf, "a number above 0"),
            "score": (self.score in (None, *SCORES), f"one of {', '.join(SCORES)}"),
            "duplicates": (self.duplicates in ("keep", "max"), "keep or max"),
            "separator": (self.separator is None or is_separator(self.separator), "one character"),
            "decimal": (self.decimal in (None, ".", ","), "a point or a comma"),
            "default_prob": (self.default_prob is None or 0 <= self.default_prob <= 1, "a number from 0 to 1"),
            "functional": (not (self.symmetric and self.functional), "left out of a symmetric load"),
        }
        for name, (is_met, rule) in rules.items():
            if not is_met:
                raise InvalidValue(f"{name} is {getattr(self, name)!r}, but must be {rule}")


def is_separator(text: str) -> bool:
    return len(text) == 1 and text not in '"\r\n'


class BadRow(Malformed):
    """An error in one row, which --skip-bad may skip because it casts no doubt on how the others are read."""


class OffScale(BadRow):
    """A score outside 0 to 1. If most scores are, the few others are no probabilities either."""


@dataclass
class Report:
    """Collects what was detected about a file and the warnings, and makes errors that name the file and the line."""

    file: str
    detected: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What the file's rows are numbered by.
    unit: str = "line"

    def fault(self, line: int | None, message: str, hint: str | None = None) -> Malformed:
        place = f"{self.file}, {self.unit} {line}" if line else self.file
        return Malformed(f"{place}: {message}", hint=hint)

    def bad_row(self, line: int | None, message: str, hint: str = "", kind: type[BadRow] = BadRow) -> BadRow:
        return kind(str(self.fault(line, message)), hint=hint)

    def warn_of_no_scores(self, reason: str, options: Options) -> None:
        if options.default_prob is None:
            self.warnings.append(f"{reason}, so every fact is taken as certain")
