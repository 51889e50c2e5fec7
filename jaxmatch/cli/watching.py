"""The `watch` command, which prints hits in a live stream until it ends or is interrupted."""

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
    """Print each hit in a stream as soon as later data can no longer change it."""
    cache.enable()
    hints = Hints(
        arguments.kind, arguments.mismatch_rate, arguments.min_score, arguments.sample_rate
    )
    reading = Reading.asked(arguments.dtype, arguments.column, arguments.decompress)
    stream = StreamWatch([*map(Path, arguments.paths)], hints, reading, arguments.either_sign)
    count = 0

    def counted_rows(rows: Iterator[StreamRow]) -> Iterator[formats.Row]:
        nonlocal count
        for row in rows:
            count += 1
            yield _output_row(row)

    with _catching_stop_signals() as should_end, progress.listening(progress_bar):
        fields, rows = stream.open(
            Path(arguments.stream), arguments.max_delay, arguments.channels, should_end
        )
        columns = ["query", "record", "start", "end", "score"]
        columns += [column for column, field in _OPTIONAL_COLUMNS.items() if field in fields]
        for line in formats.live_lines(columns, counted_rows(rows), stream.names, arguments.format):
            print(line, flush=True)
    if not count:
        say("no hits")
    return Exit.DONE if count else Exit.NOTHING_FOUND


def _output_row(row: StreamRow) -> formats.Row:
    """Flatten a hit and its times into the columns that `formats` prints."""
    hit = row.hit
    derived = {
        "start": hit.position,
        "record_length": hit.end,  # BED clips hits to this, and a stream's length is not known.
        "time": formats.time_text(row.time),
    }
    return hit._asdict() | row._asdict() | derived


@contextlib.contextmanager
def _catching_stop_signals() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether to stop: on SIGINT or SIGTERM, or if output is closed.

    The first signal only asks the watch to end. A second one has its usual effect.
    """
    signalled = threading.Event()
    usual_handlers = {}
    if threading.current_thread() is threading.main_thread():  # No other may set handlers.
        for number in (signal.SIGINT, signal.SIGTERM):
            usual_handlers[number] = signal.getsignal(number)

    def restore() -> None:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        signalled.set()
        restore()

    for number in usual_handlers:
        signal.signal(number, on_signal)
    try:
        yield lambda: signalled.is_set() or _is_output_closed()
    finally:
        restore()


def _is_output_closed() -> bool:
    """Return whether standard output is a pipe whose reader has gone.

    On a system without `poll` this is False, and printing the next row fails instead.
    """
    with contextlib.suppress(AttributeError, OSError, ValueError):
        poll = select.poll()
        poll.register(sys.stdout.fileno(), 0)
        return any(events & select.POLLERR for _, events in poll.poll(0))
    return False
