"""The index: sketch data of any size and kind once, and search it many times."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from jaxmatch.api import files as data_files
from jaxmatch.api import inputs, stored
from jaxmatch.core.plan import Plan
from jaxmatch.core.quantize import row_bytes
from jaxmatch.kinds.base import Query
from jaxmatch.readers import Reading
from jaxmatch.search.hits import Hits
from jaxmatch.search.options import Options
from jaxmatch.search.search import Search
from jaxmatch.segments.build import sketch_segment
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.planning import plan_segment
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings, make_settings, parse_query_length, threshold_for
from jaxmatch.segments.sources import Entry, lost_files
from jaxmatch.storage import saving


class Index:
    """A sketch of one or more records. Make one with `build`, `from_files`, `load` or `merge`.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
        >>> index = jm.Index.build(data, query_length=10_000, mismatch_rate=0.1)
        >>> query = data[654_321:664_321].copy()
        >>> query[::20] += 1
        >>> hits = index.search(query)
        >>> hits.positions.tolist(), hits.mismatches.tolist()
        ([654321], [500])
    """

    def __init__(self, settings: Settings, segments: list[Segment], lanes: Lanes) -> None:
        self._settings, self._segments, self._lanes = settings, segments, lanes

    @classmethod
    def build(
        cls,
        data: Any,
        query_length: int | str,
        mismatch_rate: float | None = None,
        *,
        min_score: float | None = None,
        kind: str | None = None,
        sample_rate: int | None = None,
        name: str | None = None,
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
        mesh: Mesh | None = None,
        **plan_options: Any,
    ) -> Index:
        """Sketch `data`, reading it a block at a time. It is kept, not copied, for verification.

        Args:
            data: An array or memmap `(n,)`, or `(n, channels)` for audio; `bytes`; a `str`, which
                is text and never a path; any object with `len`, `dtype` and slicing; a dict of
                these by record name; or a `pathlib.Path` or a list of them.
            query_length: The shortest query to size for, up to 2^24: a number, or text such as
                "100k" or, for audio, "10s". For audio a number counts the first record's samples.
            mismatch_rate: For symbols and DNA, the share of a match that may differ. Default 0.
            min_score: For signals and audio, the lowest Pearson correlation. Default 0.7 and 0.6.
            kind: "symbols", "dna", "signal" or "audio". If unset, `mismatch_rate` means symbols,
                `sample_rate` audio and `min_score` a signal; else floats are a signal.
            sample_rate: Of audio that does not state its own.
            name: The record's name, for a single array. Default "0".
            dtype: The sample type of raw files, such as "int16" or "cu8".
            column: In tables and containers, the column or dataset to read: a name, a number from
                1, or a list of them as channels.
            decompress: Unpack compressed text or bytes.
            mesh: Devices to share the blocks between. All its hosts must make the same calls.
            **plan_options: `make_plan`'s `miss_rate`, `sample_gain`, `seed`, `stages`, `branches`
                and `geometry`.
        """
        reading = Reading.asked(dtype, column, decompress)
        kind, _, threshold, entries = inputs.open_data(
            data, None, kind, reading, mismatch_rate, min_score, sample_rate, name
        )
        length = parse_query_length(kind, query_length, entries[0].sample_rate)
        index = cls(make_settings(kind, length, threshold, plan_options), [], Lanes(mesh))
        index._add(entries)
        return index

    @classmethod
    def from_files(
        cls,
        paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
        query_length: int | str,
        mismatch_rate: float | None = None,
        **options: Any,
    ) -> Index:
        """Sketch files and folders. The kind is guessed from them; the options are `build`'s.

        Example:
            >>> import jaxmatch as jm, numpy as np, pathlib, tempfile
            >>> folder = tempfile.TemporaryDirectory()
            >>> data = np.random.default_rng(0).bytes(10**6)
            >>> _ = pathlib.Path(folder.name, "dump.bin").write_bytes(data)
            >>> index = jm.Index.from_files(folder.name, "10k", mismatch_rate=0.1)
            >>> index.search(data[500:10_500]).positions.tolist()
            [500]
            >>> folder.cleanup()
        """
        listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        if not listed:
            raise ValueError("no files were given")
        return cls.build([Path(path) for path in listed], query_length, mismatch_rate, **options)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], data: Any = None, *, mesh: Mesh | None = None
    ) -> Index:
        """Open a saved index and verify its checksums. Large sketches are memory-mapped.

        Args:
            path: The folder that `save` wrote.
            data: For verification, the arrays that it was built from: one, a list, or a dict by
                record name. Source files are found without this, unless they have moved apart
                from the index: then give their new folder, as a `pathlib.Path`.
            mesh: As for `build`.
        """
        return cls(*stored.load(Path(path), data), Lanes(mesh))

    @classmethod
    def merge(cls, indexes: Iterable[Index]) -> Index:
        """One index with the records of all, in order. Their settings must agree.

        Example:
            >>> import jaxmatch as jm, numpy as np
            >>> a, b = np.random.default_rng(0).integers(0, 256, (2, 10**6), np.uint8)
            >>> parts = [jm.Index.build(x, "10k", 0.1, name=n) for n, x in (("a", a), ("b", b))]
            >>> hit, = jm.Index.merge(parts).search(b[7:10_007])
            >>> hit.record, hit.position
            ('b', 7)
        """
        parts = list(indexes)
        if not parts or not all(isinstance(part, Index) for part in parts):
            raise TypeError("merge takes a list of one or more indexes")
        first = parts[0]
        for part in parts[1:]:
            ours, theirs = first._settings.named(), part._settings.named()
            if name := next((name for name in ours if ours[name] != theirs.get(name)), None):
                values = f"{ours[name]!r} and {theirs[name]!r}"
                raise ValueError(f"cannot merge indexes whose {name} differs: {values}")
            if max(first._lanes.hosts, part._lanes.hosts) > 1 and first._lanes != part._lanes:
                raise ValueError("cannot merge indexes whose mesh differs")
        # Two states of one growing index share segments, which must count once.
        segments = {segment.name: segment for part in parts for segment in part._segments}
        return cls(first._settings, list(segments.values()), first._lanes)

    def add(
        self,
        data: Any,
        name: str | None = None,
        *,
        sample_rate: int | None = None,
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
    ) -> None:
        """Sketch more records. The arguments are `build`'s; a record's default name is its number.

        A file that the index already holds, unchanged, is passed over.
        """
        rate = self._array_rate(sample_rate)
        count = sum(len(segment.stream.entries) for segment in self._segments)
        files = [file for segment in self._segments for file in segment.stream.files]
        known = set()
        if data_files.is_files(data):
            lost = lost_files(files, "Their old records stay in the index")
            known = {file.path for file in files if file not in lost}
        reading = Reading.asked(dtype, column, decompress)
        entries = inputs.entries_of(
            data, self._settings.kind, name, rate, reading, str(count), known
        )
        if entries:
            self._add(entries)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the index in a folder. A crash or a full disk leaves what was there whole.

        If the folder holds the index that this one grew from, only the new records are written,
        and whatever another writer added meanwhile is kept. Any other index, or a folder with
        other files, raises FileExistsError unless `overwrite` is true.

        Example:
            >>> import jaxmatch as jm, numpy as np, tempfile
            >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jm.Index.build(data, "10k", 0.1).save(folder)
            ...     hits = jm.Index.load(folder).search(data[42:10_042])
            >>> hits.positions.tolist(), hits.verified
            ([42], False)
        """
        if self._lanes.hosts > 1:
            raise ValueError(
                "each host holds only part of this index, so none can save it; let each host build "
                "and save an index of its own data, and merge those"
            )
        saving.save(Path(path), self._settings, self._segments, overwrite)

    def search(
        self,
        query: Any,
        *,
        verify: bool = True,
        top_k: int | None = None,
        mask: Any = None,
        mismatch_rate: float | None = None,
        min_score: float | None = None,
        exclusion: int | str | None = None,
        sample_rate: int | None = None,
        either_sign: bool = False,
        scan: bool = False,
        records: Iterable[str] | None = None,
        within: tuple[Any, Any] | None = None,
        column: Any = None,
        decompress: bool = False,
    ) -> Hits:
        """Find every match of `query`.

        Args:
            query: An array `(m,)`, or `(m, channels)` for audio; `bytes`; a `str`; or the
                `pathlib.Path` of a file with one record.
            verify: Compare each candidate with the data, and scan it where the sketch cannot
                answer. If false, or if the data is gone, the answer is the sketch's alone.
            top_k: Keep only this many of the best hits.
            mask: bool `(m,)`, true at each wildcard, as in `numpy.ma`. NaN is a wildcard too.
            mismatch_rate: For this call, instead of the index's own.
            min_score: For this call, instead of the index's own.
            exclusion: Drop a hit nearer than this many of the record's samples to a better one.
                A duration such as "5s" works too. Default: an eighth of the query for signals and
                audio, and 0 otherwise.
            sample_rate: An audio query's. Default: the records' rate, if they all have the same.
            either_sign: For signals, find inverted copies too. Their scores are negative.
            scan: Ignore the sketch, and compare the query with every window of the data.
            records: Search only the records of these names.
            within: Keep only matches that lie wholly in `(start, stop)` of their record: samples,
                durations such as "1:05:00", or None for an open end. Positions do not change.
            column: For a query file, as in `build`.
            decompress: For a query file, as in `build`.
        """
        options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
        reading = Reading.asked(None, column, decompress)
        threshold = self._threshold(mismatch_rate, min_score)
        prepared = self._query(query, mask, self._array_rate(sample_rate), threshold, reading)
        return self._run([prepared], options)[0]

    def search_many(
        self,
        queries: Iterable[Any],
        *,
        verify: bool = True,
        top_k: int | None = None,
        masks: Sequence[Any] | None = None,
        mismatch_rate: float | None = None,
        min_score: float | None = None,
        exclusion: int | str | None = None,
        sample_rate: int | None = None,
        either_sign: bool = False,
        scan: bool = False,
        records: Iterable[str] | None = None,
        within: tuple[Any, Any] | None = None,
        column: Any = None,
        decompress: bool = False,
    ) -> list[Hits]:
        """`search` for each query, 64 of them to a pass over the sketch. `masks` has one each.

        A query that cannot be searched for, such as an empty one, does not stop the others: it gets
        a warning, and an incomplete answer that says why.
        """
        if isinstance(queries, str | bytes | os.PathLike):
            raise TypeError("search_many takes a list of queries; for one query use search")
        options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
        reading = Reading.asked(None, column, decompress)
        listed, threshold = list(queries), self._threshold(mismatch_rate, min_score)
        if masks is not None and len(masks) != len(listed):
            raise ValueError(f"there are {len(listed)} queries but {len(masks)} masks")
        rate = self._array_rate(sample_rate)
        prepared = [
            self._query(query, None if masks is None else masks[number], rate, threshold, reading)
            for number, query in enumerate(listed)
        ]
        return self._run(prepared, options)

    @property
    def plan(self) -> Plan:
        """The plan of the first records' blocks. Records added later get one fitted to them."""
        return self._segments[0].plan

    @property
    def sample_gain(self) -> float:
        """The records' samples for each complex coefficient, counting overlap and padding."""
        samples = sum(entry.length for part in self._segments for entry in part.stream.entries)
        return samples / sum(part.layout.blocks * part.coefficients for part in self._segments)

    @property
    def nbytes(self) -> int:
        """The sketch's size in bytes, over all hosts."""
        return sum(part.layout.blocks * row_bytes(part.coefficients) for part in self._segments)

    def __repr__(self) -> str:
        records = sum(len(segment.stream.entries) for segment in self._segments)
        return (
            f"Index(kind={self._settings.kind!r}, records={records}, nbytes={self.nbytes}, "
            f"sample_gain={self.sample_gain:.1f})"
        )

    def _array_rate(self, given: Any) -> Any:
        entries = (entry for segment in self._segments for entry in segment.stream.entries)
        return inputs.array_rate(self._settings.kind, given, entries)

    def _add(self, entries: list[Entry]) -> None:
        segment = plan_segment(entries, self._settings, self._lanes)
        if (
            self._settings.sample_gain is None
            and segment.plan.miss_rate > 0.01 > self._settings.miss_rate
        ):
            warnings.warn(
                "query_length is too short for any sketch at this threshold, so queries near that "
                "length will be scanned densely",
                stacklevel=3,
            )
        self._segments = [*self._segments, sketch_segment(segment, self._lanes)]

    def _threshold(self, mismatch_rate: Any, min_score: Any) -> float:
        return threshold_for(
            self._settings.kind, mismatch_rate, min_score, self._settings.threshold
        )

    def _query(self, query: Any, mask: Any, rate: Any, threshold: float, reading: Reading) -> Query:
        entries = self._segments[0].stream.entries
        return inputs.as_query(query, self._settings.kind, mask, rate, threshold, reading, entries)

    def _run(self, queries: list[Query], options: Options) -> list[Hits]:
        return Search(self._segments, self._settings, self._lanes, options).run(queries)
