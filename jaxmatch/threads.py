"""Parallel versions of `map`, on thread pools that are kept between calls.

Results come in the order of the jobs. Jobs are drawn only a few ahead of the results, so memory
stays bounded however many there are.
"""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


_MAX_WORKERS = 8
"""Threads. Each holds a job in memory, so a machine with many cores does not get one for each."""


# Pools that are not in use, by their number of threads. They are kept because starting threads
# would take a tenth of a short search. A forked child inherits no threads, so it forgets them.
_idle_pools: dict[int, list[ThreadPoolExecutor]] = collections.defaultdict(list)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_pools.clear)


def worker_count() -> int:
    """Return the number of threads to use: one for each core that this process may run on.

    It is at most `_MAX_WORKERS`.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_WORKERS)


def map_ahead(work: Callable[[Job], Result], jobs: Iterable[Job], workers: int) -> Iterator[Result]:
    """Yield `work(job)` for each job, in order, computed ahead on `workers` threads.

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
    """Yield `work(job)` for each job, in order, with the calling thread as one of the workers.

    This suits small jobs that take long to produce. The calling thread keeps one of the `cores`:
    it draws jobs while there is room in the queue, and runs one itself rather than wait. If the
    pool had a thread on every core, it would starve the producer, and then run out of jobs.
    """
    if cores < 2:
        yield from map(work, jobs)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    job_of: dict[Future[Result], Job] = {}

    def next_result() -> Result:
        """Return the oldest job's result. Until it is ready, run queued jobs, newest first."""
        for position in reversed(range(len(pending))):
            # `cancel` succeeds only for a job that no worker has started.
            if not pending[0].done() and pending[position].cancel():
                job = job_of.pop(pending[position])
                pending[position] = _finished(work(job))
        job_of.pop(pending[0], None)
        return pending.popleft().result()

    with _pool(cores - 1, pending) as pool:
        for job in jobs:
            pending.append(_submit(pool, work, job))
            job_of[pending[-1]] = job
            if len(pending) > 2 * cores:
                yield next_result()
        while pending:
            yield next_result()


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
    """Return a future that already holds `result`."""
    future: Future[Result] = Future()
    future.set_result(result)
    return future


@contextlib.contextmanager
def _pool(workers: int, pending: Iterable[Future[Any]]) -> Iterator[ThreadPoolExecutor]:
    """Lend the caller a pool that nobody else is using.

    After an exception, the `pending` jobs are cancelled or waited for, and the pool is discarded.
    Otherwise the caller must have collected every result, and the pool is kept for reuse.
    """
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
