from array import array
from collections.abc import Callable, Sequence
from typing import Any

class Reader:
    values: list[list[Any]]
    answer_count: int
    row_count: int
    held_bytes: int
    def __init__(
        self,
        kinds: Sequence[int],
        is_grouped: bool,
        threshold: float,
        tries_kernel: bool,
        solve_hard: Callable[[bytes, int], float | None],
    ) -> None: ...
    def read(self, next_row: Callable[[int], tuple[int, memoryview]]) -> int: ...
    def solve_some(self) -> bool: ...
    def finish(self) -> array[float]: ...

INTEGER: int
FLOAT: int
TEXT: int
BYTES: int
