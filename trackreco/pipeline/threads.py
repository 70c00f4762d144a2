"""Works on several chunks at once, and keeps their order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


def in_order(
    work: Callable[[Chunk], Result], chunks: Iterable[Chunk], threads: int
) -> Iterator[Result]:
    """With several threads, one more reads the next chunk, and the caller's writes the last."""
    if threads == 1:
        yield from map(work, chunks)
        return
    pool, reader = ThreadPoolExecutor(threads), ThreadPoolExecutor(1)
    try:
        yield from results_of(
            lambda chunk: pool.submit(work, chunk), _ahead(reader, chunks), lambda: threads + 1
        )
    finally:
        for executor in pool, reader:
            executor.shutdown(wait=False, cancel_futures=True)


def results_of(
    submit: Callable[[Chunk], Any], chunks: Iterable[Chunk], room: Callable[[], int]
) -> Iterator[Any]:
    """`submit` gives a future. No more are pending than there is `room` for."""
    pending = deque[Any]()
    for chunk in chunks:
        pending.append(submit(chunk))
        while len(pending) > room():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _ahead(reader: ThreadPoolExecutor, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    end: Any = object()
    fetch = partial(reader.submit, next, iter(chunks), end)
    coming = fetch()
    while (chunk := coming.result()) is not end:
        coming = fetch()
        yield chunk
