"""What the user said about a file, and what was found out about it."""

from __future__ import annotations

from dataclasses import dataclass, field

from happi_pg.errors import Malformed

Fact = tuple[str, str, str, float]

RDF_FORMATS = ("ntriples", "turtle", "rdfxml")
FORMATS = ("tsv", "csv", "jsonl", "nell", "conceptnet", "string", *RDF_FORMATS)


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


@dataclass
class Report:
    file: str
    detected: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def fault(self, line: int | None, message: str, hint: str | None = None) -> Malformed:
        return Malformed(f"{self.file}{f', line {line}' if line else ''}: {message}", hint=hint)

    def warn_of_no_scores(self, reason: str) -> None:
        self.warnings.append(f"{reason}, so every fact is taken as certain")
