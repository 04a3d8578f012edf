"""Running a job for each block: on threads, or on the cluster if a dask ``Client`` is active."""

import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from ..core.errors import Message, warn_at_users_line
from ..core.relay import collected, muted
from .blocks import Blocks, Member
from .shared_tasks import Key, Tasks, steps

#: What is done with a block's values, where they were computed.
Job = Callable[[dict[Member, Any]], Any]

_PENDING_BYTES = 256 * 2**20
_MOST_THREADS = 256
#: A block of more tasks than this, such as a sum over many draws, is spread over the cluster.
_SPREAD = 64


def run_blocks(
    blocks: Blocks,
    numbers: Sequence[int],
    job_of: Callable[[int], Job],
    receive: Callable[[Any], Any],
    *,
    repeat: bool = False,
    large_results: bool = True,
    quiet: bool = False,
) -> None:
    """Compute the blocks `numbers`, do their jobs, and `receive` each result in this thread.

    `repeat` is as in `Blocks.keys`. With `large_results`, few wait at once. `quiet` drops warnings.
    """
    if not numbers:
        return
    most = max(2, _PENDING_BYTES // max(blocks.block_bytes, 1)) if large_results else len(numbers)
    plan = steps(blocks.graph(), numbers, lambda number: [*blocks.keys(number, repeat).values()])
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pending: set[Any] = set()
    held: dict[Key, Any] = {}
    told: set[str] = set()

    def start_more() -> None:
        nonlocal held
        while len(pending) < min(most, runner.capacity()) and (step := next(plan, None)):
            if step.shared.keys:
                held |= runner.share(step.shared, held)
            job = partial(_by_member, job_of(step.number), [*blocks.keys(step.number, repeat)])
            future = runner.submit(step.own, held, job)
            pending.add(future)
            future.add_done_callback(finished.put)
            held = {key: held[key] for key in step.held}

    with _runner(quiet, pending) as runner:
        start_more()
        while pending:
            try:
                future = finished.get(timeout=1)
            except queue.Empty:  # workers may have joined
                start_more()
                continue
            result, caught = future.result()
            pending.remove(future)
            del future
            start_more()
            for warning in caught:
                if str(warning) not in told:
                    told.add(str(warning))
                    warn_at_users_line(warning)
            receive(result)
            del result


def _by_member(job: Job, members: list[Member], values: list[Any]) -> Any:
    return job(dict(zip(members, values, strict=True)))


def _itself(value: Any) -> Any:
    return value


@dataclass(frozen=True, repr=False)
class _Work:
    """Run a small graph where this is called, given the results that it needs."""

    tasks: Tasks
    job: Callable[[list[Any]], Any]
    quiet: bool
    get: Callable[..., Any] = dask.get

    def __call__(self, *given: Any) -> tuple[Any, list[Warning]]:
        # As arguments, lists and tuples among the results would be taken for tasks.
        known = zip(self.tasks.needs, given, strict=True)
        graph = self.tasks.graph | {key: (partial(_itself, value),) for key, value in known}
        last = f"block-{uuid4().hex}"
        graph[last] = (self.job, self.tasks.keys)
        with muted() if self.quiet else nullcontext(), collected() as caught:
            return self.get(graph, [last])[0], caught


def _run_packed(work: bytes, *given: Any) -> Any:
    return cloudpickle.loads(work)(*given)


class _Threads:
    """Runs blocks on this machine. What blocks share is a future of the pool."""

    def __init__(self, get: Callable[..., Any], pool: ThreadPoolExecutor, quiet: bool) -> None:
        self._threads = 1 if get is dask.get else dask.config.get("num_workers", None) or CPU_COUNT
        # The blocks themselves are the threads' work, so each needs no pool of its own.
        self._get = dask.get if get is dask.threaded.get else get
        self._pool, self._quiet = pool, quiet

    def capacity(self) -> int:
        return self._threads

    def submit(self, tasks: Tasks, held: dict[Key, Any], job: Callable[..., Any]) -> Any:
        work, needed = _Work(tasks, job, self._quiet, self._get), [held[k] for k in tasks.needs]
        # A thread waits only for work that was submitted before its own.
        return self._pool.submit(lambda: work(*(future.result() for future in needed)))

    def share(self, tasks: Tasks, held: dict[Key, Any]) -> dict[Key, Any]:
        together = self.submit(tasks, held, _itself)

        def one(at: int) -> Any:
            values, _ = together.result()
            return values[at]

        return {key: self._pool.submit(one, at) for at, key in enumerate(tasks.keys)}


class _Cluster:
    """Runs each block as one task, so that its values stay on one worker."""

    def __init__(self, client: Any, quiet: bool) -> None:
        self._client, self._quiet = client, quiet
        self._threads, self._counted = 0, -float("inf")

    def capacity(self) -> int:
        if time.monotonic() > self._counted + 1:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        # More blocks than threads, so that none is idle while results and tasks travel.
        return 2 * self._threads + 1

    def submit(self, tasks: Tasks, held: dict[Key, Any], job: Callable[..., Any]) -> Any:
        from distributed import futures_of

        if len(tasks.graph) > _SPREAD or futures_of(list(tasks.graph.values())):
            held = self.share(tasks, held)
            tasks = Tasks({}, tasks.keys, list(held))
        # Packed here, or the scheduler would spend most of its time unpacking and repacking it.
        packed = cloudpickle.dumps(_Work(tasks, job, self._quiet))
        needed = [held[key] for key in tasks.needs]
        return self._client.submit(_run_packed, packed, *needed, key=f"block-{uuid4().hex}")

    def share(self, tasks: Tasks, held: dict[Key, Any]) -> dict[Key, Any]:
        graph = tasks.graph | {key: held[key] for key in tasks.needs}
        return dict(zip(tasks.keys, self._client.get(graph, tasks.keys, sync=False), strict=True))


@contextmanager
def _runner(quiet: bool, pending: set[Any]) -> Iterator[_Threads | _Cluster]:
    """Give what runs blocks. After a failure, those still `pending` are given up."""
    get = get_scheduler() or dask.threaded.get
    if client := getattr(get, "__self__", None):
        try:
            with _cluster_errors(client):
                yield _Cluster(client, quiet)
        finally:
            for future in pending:
                future.release()
        return
    pool = ThreadPoolExecutor(_MOST_THREADS)
    try:
        yield _Threads(get, pool, quiet)
    except Exception:
        pool.shutdown()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # an interrupt does not wait


@contextmanager
def _cluster_errors(client: Any) -> Iterator[None]:
    """Word the loss of the scheduler, or of every worker that tried a block."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    address = getattr(client.scheduler, "address", "its address")
    try:
        yield
    except KilledWorker as error:
        cause = "Several workers died on the same block, most likely for lack of memory."
        remedy = "Give them more, or make blocks smaller with {chunks}. Finished files are kept."
        raise ChildProcessError(Message(cause, remedy)) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        cause = f"The dask scheduler at {address} was lost, or cancelled the work."
        remedy = "Start it and run this again. Finished files are kept, as are parts with {parts}."
        raise ConnectionError(Message(cause, remedy, parts=True)) from error
