"""`repeats` in one call, with data that has no index, with indexes, or with both."""

from typing import Any

from jax.sharding import Mesh

from jaxmatch import checks, notices, progress
from jaxmatch.api.mixed_data import MixedData
from jaxmatch.engine import costs
from jaxmatch.engine.candidates import compiling
from jaxmatch.engine.table import Answers
from jaxmatch.errors import InputError
from jaxmatch.index.build import sketch_segment
from jaxmatch.index.planning import plan_segment, runs_of_one_sort
from jaxmatch.index.settings import MAX_QUERY_LENGTH, make_settings, parse_query_length
from jaxmatch.kinds.guessing import Hints
from jaxmatch.metrics.pearson.samples import channels_of
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords
from jaxmatch.tasks.repeats.finding import RepeatFinder
from jaxmatch.tasks.repeats.table import Repeats

__all__ = ["Hints", "Reading", "repeats", "repeats_with_records"]

_TILE_SHARE = 1 / 3
"""A tile's length over `min_length`, where there is no index. A half makes the least searching, but
a third adds only an eighth to that, and halves the probes to make (benchmarks/repeats.py)."""

_DECODING_A_SAMPLE = 5e-8
"""Seconds to decode compressed sound for the sketch and again for the tiles. It serves only the
forecast; `benchmarks/repeats.py season` shows both."""


@checked_keywords()
def repeats(
    data: Any,
    min_length: int | str | None = None,
    min_count: int = 2,
    across: bool = False,
    *,
    mismatch_rate: float | None = None,
    min_score: float | None = None,
    kind: str | None = None,
    sample_rate: float | None = None,
    dtype: str | None = None,
    column: Any = None,
    decompress: bool = False,
    mesh: Mesh | None = None,
) -> Repeats:
    """Find every stretch that occurs more than once, with no query and no index to keep.

    Arguments that are not listed are those of `find`. The threshold applies to a part of a third of
    `min_length`, and the stretch then goes on for as long as `align` would follow it.

    Args:
        data: As for `Index.build`; or a list of paths and `Index` objects, in any mix.
        min_length: The shortest stretch worth finding: samples, or text such as "15s". With an
            index, the default is twice its query length. The time grows as its inverse square.
        min_count: Keep only the groups with this many occurrences.
        across: Keep only the groups that lie in more than one record.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> data = np.random.default_rng(0).standard_normal(100_000)
        >>> data[70_000:76_000] += 3 * data[10_000:16_000]
        >>> found = jm.repeats(data, 4000)
        >>> found.positions.round(-2).tolist(), found.ends.round(-2).tolist()
        ([10000, 70000], [16000, 76000])
    """
    hints = Hints(kind, mismatch_rate, min_score, sample_rate)
    reading = Reading.asked(dtype, column, decompress)
    return repeats_with_records(data, min_length, min_count, across, hints, reading, mesh).tables[0]


@notices.counted()
def repeats_with_records(
    data: Any,
    min_length: Any,
    min_count: Any,
    across: bool,
    hints: Hints,
    reading: Reading,
    mesh: Mesh | None = None,
) -> Answers:
    """`repeats`'s table, with what it takes to report and draw it."""
    min_count = checks.whole_number("min_count", min_count, 2)
    mixed = MixedData.open(data, None, hints, reading, mesh)
    # A file that an index holds already is no copy of itself.
    stored = {entry.place for part in mixed.segments for entry in part.stream.live} - {None}
    mixed = mixed._replace(loose=[entry for entry in mixed.loose if entry.place not in stored])
    kind, threshold, devices = mixed.form.kind, mixed.form.threshold, mixed.devices
    length = _checked_length(mixed, min_length)
    if mixed.indexes:
        settings = max((index._settings for index in mixed.indexes), key=lambda s: s.query_length)
    else:
        longest = MAX_QUERY_LENGTH // _width(mixed)
        tile = min(max(int(_TILE_SHARE * length), kind.aligner.shortest_repeat // 2), longest)
        settings = make_settings(kind.name, tile, threshold, {})
    runs = runs_of_one_sort(mixed.loose, kind.encoder) if mixed.loose else []
    planned = [plan_segment(run, settings, devices) for run in runs]

    def finder(segments: list[Any]) -> RepeatFinder:
        everything = [*mixed.segments, *segments]
        return RepeatFinder(everything, settings, devices, length, threshold, bool(mixed.indexes))

    sketch, scan = finder(planned).seconds()
    samples = sum(entry.length for entry in mixed.loose) * _width(mixed)
    sketch += costs.COMPILING + samples * kind.encoder.build_cost
    decoded = (entry.length for entry in mixed.entries if entry.file and kind.encoder.needs_rate)
    searching = min(sketch, scan) if 2 * settings.query_length <= length else scan
    progress.forecast(searching + _DECODING_A_SAMPLE * sum(decoded))
    if sketch < scan:
        for segment in planned:
            compiling.prepare(segment, devices)
        planned = [sketch_segment(segment, devices) for segment in planned]
    final = finder(planned)
    return Answers([], [final.run(min_count, bool(across))], final.entries)


def _width(mixed: MixedData) -> int:
    """The numbers in one sample of the stream's records."""
    keeps_channels = mixed.loose and mixed.form.kind.encoder.keeps_channels
    return channels_of(mixed.loose[0].data) if keeps_channels else 1


def _checked_length(mixed: MixedData, given: Any) -> int:
    """`min_length`, in the units of a query length."""
    kind = mixed.form.kind
    if given is None and not mixed.indexes:
        raise InputError('repeats needs min_length, such as 10000 or "15s", or else an index')
    rate = next(filter(None, (entry.sample_rate for entry in mixed.entries)), None)
    if given is None:
        length = 2 * max(index._settings.query_length for index in mixed.indexes)
    else:
        length = parse_query_length(kind.encoder, given, rate, "min_length")
    if length < (least := kind.aligner.shortest_repeat):
        spelled = kind.encoder.with_unit(least)
        raise InputError(f"min_length must be at least {spelled}, to tell a repeat from chance")
    return length
