from array import array
from collections.abc import Callable, Sequence
from typing import Any

class Reader:
    values: list[list[Any]]
    probs: array[float]
    row_count: int
    held_bytes: int
    def __init__(
        self,
        kinds: Sequence[int],
        is_grouped: bool,
        threshold: float,
        solve_easy: Callable[[bytes], int | None],
        solve_hard: Callable[[bytes], float | None],
    ) -> None: ...
    def read(self, next_row: Callable[[int], tuple[int, memoryview]]) -> int: ...
    def solve_some(self) -> bool: ...

INTEGER: int
FLOAT: int
TEXT: int
BYTES: int
