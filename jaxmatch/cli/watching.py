"""The `watch` command."""

import argparse
import contextlib
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxmatch import progress
from jaxmatch.api.watching_streams import Hints, Reading, StreamRow, StreamWatch
from jaxmatch.cli import cache, formats
from jaxmatch.cli.terminal import Exit, progress_bar, say

_OPTIONAL_COLUMNS = {
    "mismatches": "mismatches",
    "strand": "strand",
    "start_seconds": "seconds",
    "end_seconds": "seconds",
    "time": "time",
}
"""Each column that only some streams have, and what `StreamWatch.open` calls it."""


def watch(arguments: argparse.Namespace) -> Exit:
    """Print each hit in a stream as soon as it is settled."""
    cache.enable()
    hints = Hints(
        arguments.kind, arguments.mismatch_rate, arguments.min_score, arguments.sample_rate
    )
    reading = Reading.asked(arguments.dtype, arguments.column, arguments.decompress)
    stream = StreamWatch([*map(Path, arguments.paths)], hints, reading, arguments.either_sign)
    count = 0

    def printed(rows: Iterator[StreamRow]) -> Iterator[formats.Row]:
        nonlocal count
        for row in rows:
            count += 1
            yield _printed_row(row)

    with _asked_to_end() as should_end, progress.listening(progress_bar):
        fields, rows = stream.open(
            Path(arguments.stream), arguments.max_delay, arguments.channels, should_end
        )
        columns = ["query", "record", "start", "end", "score"]
        columns += [column for column, field in _OPTIONAL_COLUMNS.items() if field in fields]
        for line in formats.live_lines(columns, printed(rows), stream.names, arguments.format):
            print(line, flush=True)
    if not count:
        say("no hits")
    return Exit.DONE if count else Exit.NOTHING_FOUND


def _printed_row(row: StreamRow) -> formats.Row:
    hit = row.hit
    place = {"start": hit.position, "record_length": hit.end, "time": formats.time_text(row.time)}
    return hit._asdict() | row._asdict() | place


@contextlib.contextmanager
def _asked_to_end() -> Iterator[Callable[[], bool]]:
    """Yield a test of whether a signal has come, or the output's reader has gone.

    A second signal has its usual effect.
    """
    asked = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    usual = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) * is_main
    }

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def end(*_: object) -> None:
        asked.set()
        restore()

    for number in usual:
        signal.signal(number, end)
    try:
        yield lambda: asked.is_set() or _is_unread()
    finally:
        restore()


def _is_unread() -> bool:
    """Whether standard output is a pipe with no reader. Without `poll`, the next row shows that."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        poll = select.poll()
        poll.register(sys.stdout.fileno(), 0)
        return any(events & select.POLLERR for _, events in poll.poll(0))
    return False
