"""Helps to word messages."""


def plural(count: int, noun: str) -> str:
    """Returns `1 row` or `2,500 rows`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
