"""Works on several chunks at once, and keeps their order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


def map_in_order(
    work: Callable[[Chunk], Result], chunks: Iterable[Chunk], threads: int
) -> Iterator[Result]:
    """Yields `work(chunk)` for each chunk, in their order, computed by so many threads.

    With several, one further thread reads the next chunk, while the caller's writes the last
    result.
    """
    if threads == 1:
        yield from map(work, chunks)
        return
    pool, reader = ThreadPoolExecutor(threads), ThreadPoolExecutor(1)
    try:
        yield from results_in_order(
            lambda chunk: pool.submit(work, chunk), _read_ahead(reader, chunks), lambda: threads + 1
        )
    finally:
        for executor in pool, reader:
            executor.shutdown(wait=False, cancel_futures=True)


def results_in_order(
    submit: Callable[[Chunk], Any], chunks: Iterable[Chunk], max_pending: Callable[[], int]
) -> Iterator[Any]:
    """Submits each chunk, and yields the results in their order.

    `submit` returns a future. It waits for the oldest while more than `max_pending()` are pending,
    which bounds the memory that is used.
    """
    pending = deque[Any]()
    for chunk in chunks:
        pending.append(submit(chunk))
        while len(pending) > max_pending():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _read_ahead(reader: ThreadPoolExecutor, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Yields the chunks, while the thread of `reader` already fetches the next one."""
    end: Any = object()
    fetch = partial(reader.submit, next, iter(chunks), end)
    next_chunk = fetch()
    while (chunk := next_chunk.result()) is not end:
        next_chunk = fetch()
        yield chunk
