"""The `find` and `search` commands."""

import argparse
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmatch import progress
from jaxmatch.api.batch import Batch, find_files, search_stored
from jaxmatch.cli import cache, formats
from jaxmatch.cli.terminal import Exit, progress_bar, say
from jaxmatch.extras import require
from jaxmatch.notices import AnswerWarning, Notice, summarised

_KEYWORDS = (
    *("mismatch_rate", "min_score", "dtype", "column", "decompress"),
    *("verify", "top_k", "exclusion", "either_sign", "scan", "records", "within"),
)


def find(arguments: argparse.Namespace) -> Exit:
    """Search files that have no stored index."""
    prepare(arguments)
    paths = [Path(path) for path in arguments.paths]
    with progress.listening(progress_bar):
        batch = find_files([Path(arguments.query)], paths, arguments.kind, **_keywords(arguments))
    return _report(batch, arguments)


def search(arguments: argparse.Namespace) -> Exit:
    """Search a stored index."""
    prepare(arguments)
    folder, paths = Path(arguments.index), [Path(path) for path in arguments.queries]
    with progress.listening(progress_bar):
        batch = search_stored(folder, paths, arguments.sources, **_keywords(arguments))
    return _report(batch, arguments)


def prepare(arguments: argparse.Namespace) -> None:
    """Fail before the work, not after it, if the plot cannot be made."""
    if arguments.plot:
        require("matplotlib", "plot")
        from jaxmatch.cli import plot

        plot.check_name(Path(arguments.plot))
    # The report says these, by the query's name.
    warnings.simplefilter("ignore", AnswerWarning)
    cache.enable()


def say_reasons(names: list[str], answers: list[Any], also_if_complete: bool) -> None:
    """Say why blocks were scanned or left unanswered: once for all queries with like reasons."""
    reasons = (
        Notice(answer.reason, name, "note: " if answer.complete else "incomplete: ")
        for name, answer in zip(names, answers, strict=True)
        if answer.reason and (also_if_complete or not answer.complete)
    )
    for notice in summarised(reasons):
        say(str(notice))


def _keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _KEYWORDS}


def _report(batch: Batch, arguments: argparse.Namespace) -> Exit:
    answers = batch.answers
    report = formats.Report(_columns(batch), lambda: _rows(batch), answers, batch.has_namesakes)
    for line in formats.lines(report, arguments.format):
        print(line)
    # `find` has no index whose settings the user could improve.
    say_reasons(batch.names, answers, also_if_complete=arguments.command == "search")
    is_found = any(len(hits) for hits in answers)
    if is_found and not answers[0].verified:
        say("note: hits come from the sketch and are not all verified; their scores are estimates")
    if not is_found:
        say(
            f"no hits at --{batch.threshold_name.replace('_', '-')} {batch.threshold:g} for the "
            "whole query; `jaxmatch align` looks for altered or partial copies"
        )
    if arguments.plot:
        from jaxmatch.cli import plot

        plot.draw(Path(arguments.plot), batch)
    if not all(hits.complete for hits in answers):
        return Exit.INCOMPLETE
    return Exit.DONE if is_found else Exit.NOTHING_FOUND


def _columns(batch: Batch) -> list[str]:
    optional = {
        "mismatches": "mismatches",
        "strand": "strands",
        "start_seconds": "seconds",
        "file": "strands",  # Other records are named after their files already.
        "end_seconds": "seconds",
        "time": "times",
    }
    present = [
        column
        for column, field in optional.items()
        if any(getattr(hits, field) is not None for hits in batch.answers)
    ]
    return ["query", "record", "start", "end", "score", *present]


def _rows(batch: Batch) -> Iterator[formats.Row]:
    for number, (name, hits) in enumerate(zip(batch.names, batch.answers, strict=True)):
        for row in range(len(hits)):
            _, hit, record = batch.locate(number, row)
            is_timed = hit.seconds is not None and not math.isnan(hit.seconds)
            has_time = hits.times is not None and record.start_time is not None
            yield {
                "query": name,
                "record": hit.record,
                "record_length": record.length,
                "start": hit.position,
                "end": hit.end,
                "score": hit.score,
                "mismatches": None if hit.mismatches == -1 else hit.mismatches,
                "strand": hit.strand,
                "start_seconds": hit.seconds if is_timed else None,
                "end_seconds": hit.end / record.sample_rate if record.sample_rate else None,
                "time": f"{hits.times[row]}Z" if has_time and hits.times is not None else None,
                "file": hit.file or "",
            }
