"""Works on the pieces of a job on a Dask cluster, and keeps their order."""

import json
import logging
import pickle
import secrets
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from trackreco.errors import InputError, needing
from trackreco.pipeline.job import Job
from trackreco.pipeline.stages import version
from trackreco.pipeline.threads import results_of
from trackreco.text import read_lines

Piece = TypeVar("Piece")
Result = TypeVar("Result")

CONNECTING = 15  # s
PIECES_PER_THREAD = 4  # that are submitted ahead, so that a slow one holds up no others
LEAST_AHEAD = 64  # by which a cluster that adapts sees that it should grow


def on_cluster(
    job: Job, work: Callable[[Piece], Result], pieces: Iterable[Piece], shared: Sequence[str]
) -> Iterator[Result]:
    """The workers must see the `shared` paths. Dask runs the pieces of one that dies again."""
    with needing("dask"):
        import cloudpickle
        import distributed

    for name in "distributed", "distributed.client", "tornado":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")  # a field map, which is sent once
    try:
        with _connected(distributed.Client, str(job.scheduler)) as client:
            if not _threads_of(client):
                job.say("waiting for the cluster's first worker")
            # As the result of a task it is sent once to each worker, and outlives any of them.
            name, packed = f"trackreco-{secrets.token_hex(8)}", cloudpickle.dumps(work)
            order = client.submit(bytes, pickle.dumps((version(), shared, packed)), key=name)

            @lru_cache(1)
            def room(second: int) -> int:
                return max(PIECES_PER_THREAD * _threads_of(client), LEAST_AHEAD)

            yield from results_of(
                lambda piece: client.submit(_work_on, order, pickle.dumps(piece), pure=False),
                pieces,
                lambda: room(int(time.monotonic())),
            )
    except distributed.KilledWorker:
        cause = "each worker that took one piece died; try more memory, or a smaller --chunk-size"
        raise OSError(None, cause, job.scheduler) from None
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
        raise OSError(
            None, "the scheduler was lost, or cancelled the work", job.scheduler
        ) from None


def _threads_of(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except OSError:
        raise CancelledError from None


def _connected(connect: Any, address: str) -> Any:
    """Dask would wait for ever on a port that is open and silent, as its dashboard's is."""
    client = Future[Any]()

    def attempt(place: str) -> None:
        try:
            client.set_result(connect(place, timeout=CONNECTING, set_as_default=False))
        except Exception as error:
            client.set_exception(error)

    if address.endswith(".json") and not Path(address).exists():
        raise InputError(f"--scheduler {address}: there is no such file; is the scheduler running?")
    try:
        is_file = Path(address).is_file()
        place = json.loads("".join(read_lines(Path(address))))["address"] if is_file else address
        threading.Thread(target=attempt, args=[str(place)], daemon=True).start()
        return client.result(CONNECTING)
    except OSError:
        raise OSError(None, "no Dask scheduler answers there", address) from None
    except (ValueError, TypeError, LookupError, RuntimeError):
        expected = "expected an address such as tcp://host:8786, or a running scheduler's file"
        raise InputError(f"--scheduler {address}: {expected}") from None


def _work_on(order: bytes, piece: bytes) -> Any:
    return _work_in(order)(pickle.loads(piece))


@lru_cache(2)
def _work_in(order: bytes) -> Any:
    """A worker keeps it, and with it all that is derived from the geometry."""
    (wanted, shared, packed), worker = pickle.loads(order), f"the worker on {socket.gethostname()}"
    if wanted != version():
        raise InputError(f"{worker} has trackreco {version()}, and this is {wanted}")
    for path in (path for path in shared if not Path(path).exists()):
        raise InputError(f"{path}: {worker} does not see it; it needs the same file system")
    return pickle.loads(packed)
