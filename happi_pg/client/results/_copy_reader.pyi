from array import array
from collections.abc import Callable, Sequence
from typing import Any

INTEGER: int
FLOAT: int
TEXT: int
BYTES: int

class Reader:
    values: list[list[Any]]
    are_kept: bytearray
    hard: list[tuple[int, bytes]]
    row_count: int
    held_bytes: int
    def __init__(self, kinds: Sequence[int], is_grouped: bool, threshold: float, tries_kernel: bool) -> None: ...
    def read(self, next_row: Callable[[int], tuple[int, memoryview]]) -> int: ...
    def solve_some(self) -> bool: ...
    def probabilities(self) -> array[float]: ...
