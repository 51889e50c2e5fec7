"""The `find` and `search` commands."""

import argparse
import warnings
from pathlib import Path

from jaxmatch import progress, readers
from jaxmatch.api import inputs, stored
from jaxmatch.api.find import search_once
from jaxmatch.cli import cache, formats
from jaxmatch.cli.terminal import Exit, progress_bar, say
from jaxmatch.extras import require
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import Query
from jaxmatch.search.search import Search
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.settings import threshold_for
from jaxmatch.segments.sources import Entry

_HEAD_BYTES = 2**16
_FILES_COMPARED = 20


def find(arguments: argparse.Namespace) -> Exit:
    """Search files that have no stored index."""
    _prepare(arguments)
    query_path, paths = Path(arguments.query), [Path(path) for path in arguments.paths]
    thresholds = arguments.mismatch_rate, arguments.min_score
    with progress.listening(progress_bar):
        kind = arguments.kind or _guess_kind(query_path, paths, arguments)
        threshold = threshold_for(kind, *thresholds, ENCODERS[kind].default_threshold)
        entries = inputs.entries_of(paths, kind, None, None, arguments.dtype, "")
        named = _read_queries([query_path], kind, threshold, entries, arguments)
        queries = [query for _, query in named]
        search = search_once(entries, queries, kind, Lanes(None), arguments.verify, {})
        return _report(search, named, arguments)


def search(arguments: argparse.Namespace) -> Exit:
    """Search a stored index."""
    _prepare(arguments)
    settings, segments = stored.load(Path(arguments.index), arguments.sources)
    thresholds = arguments.mismatch_rate, arguments.min_score
    threshold = threshold_for(settings.kind, *thresholds, settings.threshold)
    with progress.listening(progress_bar):
        search = Search(segments, settings, Lanes(None), arguments.verify)
        paths = [Path(path) for path in arguments.queries]
        named = _read_queries(paths, settings.kind, threshold, search.entries, arguments)
        return _report(search, named, arguments)


def _prepare(arguments: argparse.Namespace) -> None:
    """Fail before the work, not after it, if the plot cannot be made."""
    if arguments.plot:
        require("matplotlib", "plot")
        if not Path(arguments.plot).absolute().parent.is_dir():
            raise FileNotFoundError(f"the folder for --plot {arguments.plot!r} does not exist")
    cache.enable()


def _guess_kind(query: Path, paths: list[Path], arguments: argparse.Namespace) -> str:
    """The query's kind; or the data's, if the query is in a plain file that reads as that."""
    hints = arguments.dtype, arguments.mismatch_rate, arguments.min_score, None
    of_query, of_data = (inputs.choose_kind(files, None, *hints) for files in ([query], paths))
    if of_query != "symbols":
        return of_data if {of_query, of_data} == {"signal", "audio"} else of_query
    is_bases = of_data == "dna" and _is_plain_bases(query)
    return of_data if is_bases or of_data == "signal" else "symbols"


def _is_plain_bases(path: Path) -> bool:
    """Whether a file is bases in even lines. A cut from a file's bytes starts with a short one."""
    with path.open("rb") as file:
        lines = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf").split()
    is_even = all(len(line) == len(lines[0]) for line in lines[:-1])
    is_even = is_even and all(len(line) <= len(lines[0]) for line in lines[-1:])
    return is_even and not b"".join(lines).upper().translate(None, b"ACGTUMRSVWYHKDBN")


def _read_queries(
    paths: list[Path], kind: str, threshold: float, entries: list[Entry], flags: argparse.Namespace
) -> list[tuple[str, Query]]:
    """Each record of each file, by name. Raw files default to the data's sample type."""
    dtype = flags.dtype or entries[0].raw_dtype
    queries = []
    for path in readers.list_files(paths):
        for record in readers.read_file(path, kind, dtype):
            try:
                query = inputs.as_query(record, kind, None, None, threshold, dtype)
            except ValueError as error:
                raise ValueError(f"{record.name}: {error}") from error
            queries.append((record.name, query))
        if kind == "symbols":
            _warn_of_encodings(path, entries)
    if not queries:
        raise ValueError("the query file holds no records")
    return queries


def _warn_of_encodings(query: Path, entries: list[Entry]) -> None:
    def head(path: Path) -> bytes:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)

    for entry in entries[:_FILES_COMPARED]:
        if entry.file and entry.file.problem() is None:
            difference = readers.encoding_warning(head(query), head(entry.file.path))
            if difference:
                warnings.warn(f"{query} and {entry.name}: {difference}", stacklevel=1)
                return


def _report(search: Search, named: list[tuple[str, Query]], arguments: argparse.Namespace) -> Exit:
    queries = [query for _, query in named]
    warnings.filterwarnings("ignore", "scanned densely")  # The note below says it, by name.
    answers = search.run(queries, arguments.exclusion, arguments.top_k)
    results = [(name, hits) for (name, _), hits in zip(named, answers, strict=True)]
    for line in formats.lines(results, arguments.format):
        print(line)
    for name, hits in results:
        # `find` has no index whose settings the user could improve.
        if hits.reason and (arguments.command == "search" or not hits.complete):
            say(f"{'note' if hits.complete else 'incomplete'}: {name}: {hits.reason}")
    is_found = any(len(hits) for hits in answers)
    if is_found and not answers[0].verified:
        say("note: hits come from the sketch and are not all verified; their scores are estimates")
    if not is_found:
        say(f"no hits at --{search.threshold_name.replace('_', '-')} {queries[0].threshold:g}")
    if arguments.plot:
        from jaxmatch.cli import plot

        plot.draw(Path(arguments.plot), search, results, queries)
    if not all(hits.complete for hits in answers):
        return Exit.INCOMPLETE
    return Exit.DONE if is_found else Exit.NOTHING_FOUND
