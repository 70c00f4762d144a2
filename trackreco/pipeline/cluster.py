"""Works on the pieces of a job on a Dask cluster, and keeps their order.

The function to run is pickled and sent once to each worker. Each task then carries only one piece,
and reads and writes its own files. Dask runs the pieces of a worker that dies again.
"""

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

from trackreco.core.encoding import read_lines
from trackreco.core.errors import InputError, requires_extra
from trackreco.numerics.source_digests import package_digest
from trackreco.pipeline.job import Job
from trackreco.pipeline.stages import version
from trackreco.pipeline.threads import results_in_order

Piece = TypeVar("Piece")
Result = TypeVar("Result")

CONNECTING = 15  # [s] How long to wait for the scheduler.
PIECES_PER_THREAD = 4  # So many are submitted ahead, so that a slow one holds up no others.
MIN_PENDING = 64  # The fewest pieces submitted ahead, by which an adaptive cluster sees to grow.


def map_on_cluster(
    job: Job, work: Callable[[Piece], Result], pieces: Iterable[Piece], shared: Sequence[str]
) -> Iterator[Result]:
    """Yields `work(piece)` for each piece, in their order, computed by the job's Dask cluster.

    Every worker must see the `shared` paths, and have the very same code of trackreco.
    """
    with requires_extra("dask"):
        import cloudpickle
        import distributed

    for name in "distributed", "distributed.client", "tornado":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    # A field map makes the graph large, but it is sent only once.
    warnings.filterwarnings("ignore", "Sending large graph")
    try:
        with _connect(distributed.Client, str(job.scheduler)) as client:
            if not _thread_count(client):
                job.say("waiting for the cluster's first worker")
            # As the result of a task it is sent once to each worker, and outlives any of them.
            name, packed = f"trackreco-{secrets.token_hex(8)}", cloudpickle.dumps(work)
            packed_job = client.submit(bytes, pickle.dumps((_release(), shared, packed)), key=name)

            @lru_cache(1)
            def max_pending(second: int) -> int:
                """Returns how many pieces may be pending.

                The cache asks the cluster once a second.
                """
                return max(PIECES_PER_THREAD * _thread_count(client), MIN_PENDING)

            yield from results_in_order(
                lambda piece: client.submit(_work_on, packed_job, pickle.dumps(piece), pure=False),
                pieces,
                lambda: max_pending(int(time.monotonic())),
            )
    except distributed.KilledWorker:
        cause = "each worker that took one piece died; try more memory, or a smaller --chunk-size"
        raise OSError(None, cause, job.scheduler) from None
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
        raise OSError(
            None, "the scheduler was lost, or cancelled the work", job.scheduler
        ) from None


def _release() -> str:
    """Returns the version, and a digest that tells apart any two states of the code."""
    return f"{version()} (code {package_digest()})"


def _thread_count(client: Any) -> int:
    """Returns the number of threads that the cluster's workers have together."""
    try:
        return sum(client.nthreads().values())
    except OSError:
        raise CancelledError from None


def _connect(connect: Any, address: str) -> Any:
    """Returns a Dask client for the scheduler at this address, or in this scheduler file.

    It connects in a thread that it can abandon, because Dask would wait for ever on a port that is
    open and silent, as its dashboard's is.
    """
    client = Future[Any]()

    def attempt(place: str) -> None:
        """Connects, and hands the client or the error to the waiting thread."""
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


def _work_on(packed_job: bytes, piece: bytes) -> Any:
    """Runs the job's function on one pickled piece. This is the task that a worker gets."""
    return _unpack_work(packed_job)(pickle.loads(piece))


@lru_cache(2)
def _unpack_work(packed_job: bytes) -> Callable[[Any], Any]:
    """Checks that this worker can run a job, and returns the job's unpickled function.

    The cache keeps the function, and with it all that is derived from the geometry.
    """
    (job_version, shared, packed), worker = (
        pickle.loads(packed_job),
        f"the worker on {socket.gethostname()}",
    )
    if job_version != _release():
        raise InputError(f"{worker} has trackreco {_release()}, and this is {job_version}")
    for path in (path for path in shared if not Path(path).exists()):
        raise InputError(f"{path}: {worker} does not see it; it needs the same file system")
    work: Callable[[Any], Any] = pickle.loads(packed)
    return work
