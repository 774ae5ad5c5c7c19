"""Making a run's packets in a second thread, while the first sends them through the network.

The two take about as long, and NumPy and the event loop both let go of Python's lock. The packets
have random numbers of their own, so they are the same as in one thread.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from m2msched.core.simulator.traffic import Chunk

_CHUNKS_AT_A_TIME = 8


def made_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Yield the same chunks, while a thread makes the next few."""

    def make() -> list[Chunk]:
        return list(islice(chunks, _CHUNKS_AT_A_TIME))

    with ThreadPoolExecutor(max_workers=1) as maker:
        coming = maker.submit(make)
        while made := coming.result():
            coming = maker.submit(make)
            yield from made
