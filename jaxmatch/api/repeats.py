"""`repeats` in one call, with data that has no index, with indexes, or with both."""

from typing import Any

from jax.sharding import Mesh

from jaxmatch import checks, notices, progress
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.mixed_data import MixedData
from jaxmatch.engine import costs
from jaxmatch.engine.options import Options
from jaxmatch.engine.table import Answers
from jaxmatch.engine.temporary import TemporaryIndex
from jaxmatch.errors import InputError
from jaxmatch.index.settings import MAX_QUERY_LENGTH, Settings, make_settings
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords
from jaxmatch.tasks.repeats.finding import RepeatFinder
from jaxmatch.tasks.repeats.table import Repeats

_TILE_FRACTION = 1 / 3
"""A tile's length over `min_length`, where there is no index. A half makes the least searching, but
a third adds only an eighth to that, and halves the probes to make (benchmarks/repeats.py)."""

_DECODING_PER_SAMPLE = 5e-8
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
    keywords = Keywords(Options.asked(), Reading.asked(dtype, column, decompress), hints, mesh)
    return all_repeats(data, min_length, min_count, across, keywords).tables[0]


@notices.counted()
def all_repeats(
    data: Any, min_length: Any, min_count: Any, across: bool, keywords: Keywords
) -> Answers:
    """Find the repeats, and return their table with what it takes to report it.

    Records that have no index are sketched only if that is expected to be quicker than scanning.
    """
    min_count = checks.whole_number("min_count", min_count, 2)
    mixed = MixedData.open(data, None, keywords)
    # A file that an index holds already is no copy of itself.
    stored = {entry.place for part in mixed.segments for entry in part.stream.live} - {None}
    mixed = mixed._replace(unindexed=[each for each in mixed.unindexed if each.place not in stored])
    kind, threshold, devices = mixed.form.kind, mixed.form.threshold, mixed.devices
    length = _checked_length(mixed, min_length)
    settings = _settings(mixed, length)
    index = TemporaryIndex.planned(mixed.unindexed, settings, devices)

    def finder_with(own: TemporaryIndex) -> RepeatFinder:
        segments = [*mixed.segments, *own.segments]
        return RepeatFinder(segments, settings, devices, length, threshold, bool(mixed.indexes))

    sketch_seconds, scan_seconds = finder_with(index).seconds()
    numbers = sum(entry.length for entry in mixed.unindexed) * _width(mixed)
    sketch_seconds += numbers * kind.defaults.build_cost
    seconds = scan_seconds
    if 2 * settings.query_length <= length:  # Otherwise the sketch cannot see so short a repeat.
        seconds = min(sketch_seconds + costs.COMPILING, scan_seconds)
    decoded = sum(entry.length for entry in mixed.entries if entry.file and kind.takes.is_sound)
    progress.forecast(seconds + _DECODING_PER_SAMPLE * decoded)

    if costs.repays_compiling(scan_seconds - sketch_seconds):
        index = index.sketched()
    finder = finder_with(index)
    return Answers([], [finder.run(min_count, bool(across))], finder.entries)


def _settings(mixed: MixedData, min_length: int) -> Settings:
    """Return the settings whose query length is that of the tiles that the data is cut into.

    They are those of the index with the longest query length, if there is any index.
    """
    if mixed.indexes:
        return max((index.settings for index in mixed.indexes), key=lambda s: s.query_length)
    kind = mixed.form.kind
    tile = max(int(_TILE_FRACTION * min_length), kind.defaults.align.min_repeat_length // 2)
    longest = MAX_QUERY_LENGTH // _width(mixed)
    return make_settings(kind.name, min(tile, longest), mixed.form.threshold, {})


def _width(mixed: MixedData) -> int:
    """Return how many numbers each sample has, in the records that have no index."""
    return mixed.form.kind.takes.width(mixed.unindexed[0].data) if mixed.unindexed else 1


def _checked_length(mixed: MixedData, given: Any) -> int:
    """Return `min_length` or its default, in the units of a query length. Raises if too short."""
    kind = mixed.form.kind
    if given is None and not mixed.indexes:
        raise InputError('repeats needs min_length, such as 10000 or "15s", or else an index')
    rate = next(filter(None, (entry.sample_rate for entry in mixed.entries)), None)
    if given is None:
        length = 2 * max(index.settings.query_length for index in mixed.indexes)
    else:
        length = kind.takes.parse_length("min_length", given, rate)
    if length < (least := kind.defaults.align.min_repeat_length):
        spelled = kind.takes.spell(least)
        raise InputError(f"min_length must be at least {spelled}, to tell a repeat from chance")
    return length
