"""Work on threads whose results are used in order, and never all held at once."""

from collections.abc import Callable, Iterator, Sequence

from octmesh.base import progress
from octmesh.parallel.threads import Item, Result, map_threads, thread_count


def stream_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    step = 4 * thread_count()
    for start in range(0, len(items), step):
        progress.advance(start / len(items))
        yield from map_threads(work, items[start : start + step])
