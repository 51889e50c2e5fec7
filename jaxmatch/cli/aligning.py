"""The `align` command."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from jaxmatch import progress
from jaxmatch.api.align import AlignedFiles, align_files
from jaxmatch.cli import formats
from jaxmatch.cli.searching import prepare, say_reasons
from jaxmatch.cli.terminal import Exit, progress_bar, say

_KEYWORDS = (
    *("max_speed_change", "max_frequency_offset", "dtype", "column", "decompress"),
    *("verify", "top_k", "either_sign", "scan", "records", "within"),
)
_OPTIONAL_COLUMNS = {
    "edits": "edits",
    "strand": "strands",
    "speed": "speeds",
    "frequency_offset": "frequency_offsets",
    "start_seconds": "seconds",
    "offset_seconds": "offset_seconds",
    "file": "strands",  # Other records are named after their files already.
}
_UNKNOWN_QUALITY = 255


def align(arguments: argparse.Namespace) -> Exit:
    """Align each record of the query file with files, folders and stored indexes."""
    prepare(arguments)
    paths = [Path(path) for path in arguments.paths]
    keywords = {name: getattr(arguments, name) for name in _KEYWORDS}
    with progress.listening(progress_bar):
        found = align_files(
            Path(arguments.query), paths, arguments.kind, arguments.sources, **keywords
        )
    answers = found.answers
    report = formats.Report(_columns(found), lambda: _rows(found), answers, found.has_namesakes)
    for line in (
        _paf(report) if arguments.format == "paf" else formats.lines(report, arguments.format)
    ):
        print(line)
    say_reasons(found.names, answers, also_if_complete=True)
    if not any(map(len, answers)):
        hint = "; for a copy further off speed, raise --max-speed-change"
        say("no stretch of the query was found" + hint * (answers[0].edits is None))
    elif not answers[0].verified:
        say("note: rows come from the sketch and are not all verified; they end where pieces do")
    if arguments.plot:
        from jaxmatch.cli import align_plot

        align_plot.draw(Path(arguments.plot), found)
    if not all(answer.complete for answer in answers):
        return Exit.INCOMPLETE
    return Exit.DONE if any(map(len, answers)) else Exit.NOTHING_FOUND


def _columns(found: AlignedFiles) -> list[str]:
    first = found.answers[0]
    present = [
        name for name, field in _OPTIONAL_COLUMNS.items() if getattr(first, field) is not None
    ]
    return ["query", "record", "start", "end", "query_start", "query_end", "score", *present]


def _rows(found: AlignedFiles) -> Iterator[formats.Row]:
    for name, answer in zip(found.names, found.answers, strict=True):
        for row in answer:
            is_timed = row.seconds is not None and not math.isnan(row.seconds)
            yield row._asdict() | {
                "query": name,
                "query_length": answer.query_length,
                "start": row.position,
                "edits": None if row.edits == -1 else row.edits,
                "start_seconds": row.seconds if is_timed else None,
                "offset_seconds": row.offset_seconds if is_timed else None,
                "file": row.file or "",
            }


def _paf(report: formats.Report) -> Iterator[str]:
    """minimap2's pairwise format. Without edits, the matches are the score's share of the row."""
    for row in report.rows():
        edits, score = row["edits"], abs(row["score"])
        columns = round(edits / (1 - score)) if edits else row["end"] - row["start"]
        cells = [
            formats.as_text(row["query"]),
            *(row[name] for name in ("query_length", "query_start", "query_end")),
            row["strand"] or "+",
            formats.as_text(row["record"]),
            *(row[name] for name in ("record_length", "start", "end")),
            *(round(score * columns), columns, _UNKNOWN_QUALITY),
        ]
        cells += [] if edits is None else [f"NM:i:{edits}"]
        cells += [f"fn:Z:{formats.as_text(row['file'])}"] if report.has_namesakes else []
        yield "\t".join(map(str, cells))
