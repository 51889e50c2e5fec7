"""Work on the cores that this process may use."""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


_MOST_WORKERS = 8
"""Threads. Each holds a job in memory, so a machine with many cores does not get one for each."""


# Starting threads would take a tenth of a short search, so they are kept. A child process has none.
_idle_pools: dict[int, list[ThreadPoolExecutor]] = collections.defaultdict(list)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_pools.clear)


def worker_count() -> int:
    """A thread for each core in the process's affinity, up to a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_WORKERS)


def map_ahead(work: Callable[[Job], Result], jobs: Iterable[Job], workers: int) -> Iterator[Result]:
    """`map(work, jobs)` on threads, with only a few jobs in memory at a time.

    `jobs` is consumed in the calling thread. With no workers, the work is done there too.
    """
    if not workers:
        yield from map(work, jobs)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    with _pool(workers, pending) as pool:
        for job in jobs:
            pending.append(_submit(pool, work, job))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def map_beside(work: Callable[[Job], Result], jobs: Iterable[Job], cores: int) -> Iterator[Result]:
    """`map_ahead` for small jobs that take long to make: the calling thread keeps one of the cores.

    It makes jobs while there is room for them, and does one itself rather than wait. With a thread
    for every core beside it, it would be starved, and then they would.
    """
    if cores < 2:
        yield from map(work, jobs)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    waiting: dict[Future[Result], Job] = {}

    def oldest() -> Result:
        for place in reversed(range(len(pending))):
            if not pending[0].done() and pending[place].cancel():
                pending[place] = _finished(work(waiting.pop(pending[place])))
        waiting.pop(pending[0], None)
        return pending.popleft().result()

    with _pool(cores - 1, pending) as pool:
        for job in jobs:
            pending.append(_submit(pool, work, job))
            waiting[pending[-1]] = job
            if len(pending) > 2 * cores:
                yield oldest()
        while pending:
            yield oldest()


def _submit(pool: ThreadPoolExecutor, work: Callable[[Job], Result], job: Job) -> Future[Result]:
    """Hand a job to the pool, or do it at once if Python has closed its pools.

    Python does that when the main thread returns, though other threads and exit handlers go on.
    """
    try:
        return pool.submit(work, job)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
    return _finished(work(job))


def _finished(result: Result) -> Future[Result]:
    future: Future[Result] = Future()
    future.set_result(result)
    return future


@contextlib.contextmanager
def _pool(workers: int, pending: Iterable[Future[Any]]) -> Iterator[ThreadPoolExecutor]:
    """A pool for the caller alone. On leaving, no job in `pending` is still running."""
    idle = _idle_pools[workers]
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(workers, "jaxmatch worker")
    try:
        yield pool
    except BaseException:
        for future in pending:
            future.cancel()
        pool.shutdown()
        raise
    idle.append(pool)
