"""Work on the cores that this process may use."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


_MOST_WORKERS = 8
"""Threads. Each holds a job in memory, so a machine with many cores does not get one for each."""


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
    with ThreadPoolExecutor(workers) as pool:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
