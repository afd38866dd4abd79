"""The group of ranks that hold a forest. A serial run is the case of one rank.

Every method is collective: all ranks call it, in the same order.
"""

from typing import TypeVar

Value = TypeVar("Value")


class Communicator:
    """The communicator of a single rank."""

    rank = 0
    size = 1

    def allgather(self, value: Value) -> list[Value]:
        """Every rank's value, by rank. For small values only: each rank ends up holding all of them."""
        return [value]


SERIAL = Communicator()
