"""The index: sketch data of any size and kind once, and search it many times."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from jaxmatch.api import attaching, file_diff, opening_data
from jaxmatch.api.align import align_all
from jaxmatch.api.building import Builder
from jaxmatch.api.describing import RecordRow, rows_of
from jaxmatch.api.file_choice import BadFiles, FileChooser, as_paths, is_files
from jaxmatch.api.file_sketching import Sink, sketch_files
from jaxmatch.api.index_contents import HoldsIndex, IndexContents, search_all
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_queries import GivenQueries, array_rate
from jaxmatch.api.repeats import repeats
from jaxmatch.backend.devices import Devices
from jaxmatch.core.plan import Plan
from jaxmatch.engine.frozen import Frozen, freeze
from jaxmatch.engine.hits import Hits
from jaxmatch.engine.options import Options
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index import appending
from jaxmatch.index.compaction import compacted
from jaxmatch.index.settings import PLAN_OPTIONS
from jaxmatch.index.state import IndexState
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords
from jaxmatch.storage import loading, saving
from jaxmatch.tasks.align.alignments import Alignments
from jaxmatch.tasks.repeats.table import Repeats

_Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


class Index(HoldsIndex):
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

    def __new__(cls, *arguments: Any, **options: Any) -> Index:
        """Refuse data in place of an index's state. Unpickling passes no argument at all."""
        given = [*arguments, *options.values()]
        if given and cls.__init__ is Index.__init__ and not isinstance(given[0], IndexState):
            raise InputTypeError(
                "an Index is not made by calling the class: use Index.build(data, query_length) "
                "for arrays or text, Index.from_files for files, or Index.load for a saved index"
            )
        return super().__new__(cls)

    def __init__(self, state: IndexState, devices: Devices, sink: Sink | None = None) -> None:
        self._state = state
        self._devices = devices
        self._sink = sink or Sink()

    @classmethod
    @checked_keywords(*PLAN_OPTIONS)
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
        skip_errors: bool = False,
        mesh: Mesh | None = None,
        **plan_options: Any,
    ) -> Index:
        """Sketch `data` a block at a time. The index keeps a reference to it, to verify hits.

        Args:
            data: An array or memmap `(n,)`, or `(n, channels)`; `bytes`; a `str`, which is
                text and never a path; any object with `len`, `dtype` and slicing; a dict of
                these by record name; or a `pathlib.Path` or a list of them. A JAX array stays on
                its device.
            query_length: The shortest query to size for, up to 2^24: a number, or text such as
                "100k" or, for audio, "10s". For audio a number counts the first record's samples.
            mismatch_rate: For symbols and DNA, the share of a match that may differ. Default 0.
            min_score: For signals and audio, the lowest Pearson correlation; for vectors and
                spectrograms, the lowest mean cosine. Default 0.7, or 0.6 for audio.
            kind: "symbols", "dna", "signal", "audio", "vectors" or "spectrogram". If unset,
                `mismatch_rate` means symbols, `sample_rate` audio and `min_score` a signal; else
                floats are a signal, and integers symbols. Vectors and spectrogram must be named.
            sample_rate: Of audio that does not state its own.
            name: The record's name, for a single array. Default "0".
            dtype: The sample type of raw files, such as "int16" or "cu8".
            column: In tables and containers, the column or dataset to read: a name, a number from
                1, or a list of them as channels.
            decompress: Unpack compressed text or bytes.
            skip_errors: Leave out each file that cannot be read, with a warning that names it.
            mesh: Devices to share the blocks between. All its hosts must make the same calls.
            **plan_options: `make_plan`'s `miss_rate`, `sample_gain`, `seed`, `stages`, `branches`
                and `geometry`.
        """
        reading = Reading.asked(dtype, column, decompress)
        hints = Hints(kind, mismatch_rate, min_score, sample_rate)
        builder = Builder(query_length, hints, reading, plan_options, Devices(mesh))
        if is_files(data) and name is None:  # `from_arrays` refuses a name for files.
            return cls(builder.from_files(as_paths(data), skip_errors), builder.devices)
        return cls(builder.from_arrays(data, name), builder.devices)

    @classmethod
    def from_files(
        cls,
        paths: _Paths,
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
        return cls.build(as_paths(paths), query_length, mismatch_rate, **options)

    @classmethod
    @checked_keywords()
    def load(
        cls, path: str | os.PathLike[str], data: Any = None, *, mesh: Mesh | None = None
    ) -> Index:
        """Open a saved index and verify its checksums. Large sketches are memory-mapped.

        Args:
            path: The folder that `save` wrote.
            data: For verification, the arrays that it was built from: one, a list, or a dict by
                record name. Source files are found without this, unless they have moved apart
                from the index: then give their new folder, as a `pathlib.Path`.
            mesh: As for `build`. Each of its hosts reads only its own share of the sketch.
        """
        devices = Devices(mesh)
        return cls(attaching.with_sources(loading.load(Path(path), devices), data), devices)

    @classmethod
    @checked_keywords()
    def merge(cls, indexes: Iterable[Index]) -> Index:
        """Return one index with the records of all, in order. Their settings must agree.

        What several of them hold counts once, and what one has removed stays removed.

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
            raise InputTypeError("merge takes a list of one or more indexes")
        return cls(*IndexContents.merged([part._contents for part in parts]))

    @checked_keywords()
    def add(
        self,
        data: Any,
        name: str | None = None,
        *,
        sample_rate: int | None = None,
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
        skip_errors: bool = False,
    ) -> None:
        """Sketch more records. The arguments are `build`'s; a record's default name is its number.

        A file that the index already holds is passed over, replaced if it has changed, and followed
        if it has moved. A new one takes its `dtype`, `column` and `decompress` as in `update`.
        """
        reading = Reading.asked(dtype, column, decompress)
        state, kind = self._state, self._contents.kind
        rate = array_rate(kind, sample_rate, state.entries)
        if is_files(data) and name is None:
            chooser = self._chooser(reading, rate, skip_errors)
            diff = file_diff.compare(state, as_paths(data), chooser, is_update=False)
            self._state = sketch_files(diff, chooser, self._devices, self._sink)
        else:
            number = self._free_number()
            entries = opening_data.entries_of(data, kind, reading, rate, name, number)
            added = appending.sketched(entries, state.settings, self._devices, state.segments)
            self._state = state.with_segments([*state.segments, *added])

    @checked_keywords()
    def update(
        self,
        paths: _Paths,
        prune: bool = False,
        *,
        sample_rate: int | None = None,
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
        skip_errors: bool = False,
    ) -> None:
        """Add the new files, replace the changed, and follow the renamed. The rest are not read.

        Args:
            paths: Files and folders.
            prune: Drop the files that are missing from them. Otherwise those stay, with a warning,
                since a disk may just be unplugged.
            sample_rate: For new files, as in `build`.
            dtype: For new files, as in `build`. If none of `dtype`, `column` and `decompress` is
                given, a new file is read as the newest one with its extension was.
            column: Likewise.
            decompress: Likewise.
            skip_errors: As in `build`. A changed file that is skipped keeps its old records.
        """
        chooser = self._chooser(Reading.asked(dtype, column, decompress), sample_rate, skip_errors)
        diff = file_diff.compare(self._state, as_paths(paths), chooser, True, prune)
        self._state = sketch_files(diff, chooser, self._devices, self._sink)

    @checked_keywords()
    def remove(self, names: _Paths) -> None:
        """Take out every record of these names, or of the files at these paths.

        They give no hit from now on. `compact` frees the room that they took.
        """
        listed = [names] if isinstance(names, str | os.PathLike) else names
        self._state = file_diff.without_named(self._state, [os.fspath(n) for n in listed])

    @checked_keywords()
    def compact(self) -> None:
        """Sketch again what was added piecemeal or partly removed, to be as small as one build.

        Records whose files or arrays are not available are kept as they are.
        """
        segments = map(self._sink.keep_sketch, compacted(self._state, self._devices))
        self._state = self._state.with_segments(segments)

    @checked_keywords()
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the index in a folder. A crash or a full disk leaves what was there whole.

        If the folder holds the index that this one grew from, only the changes are written, and
        those that another writer made meanwhile hold too. Any other index, or a folder with other
        files, raises FileExistsError unless `overwrite` is true. With several hosts, all must call
        this, with a folder that they share.

        Example:
            >>> import jaxmatch as jm, numpy as np, tempfile
            >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jm.Index.build(data, "10k", 0.1).save(folder)
            ...     hits = jm.Index.load(folder).search(data[42:10_042])
            >>> hits.positions.tolist(), hits.verified
            ([42], False)
        """
        saving.save(Path(path), self._state, self._devices, overwrite)

    @checked_keywords()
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
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
    ) -> Hits:
        """Find every match of `query`.

        Args:
            query: An array `(m,)`, or `(m, channels)`; `bytes`; a `str`; or the
                `pathlib.Path` of a file with one record.
            verify: Compare each candidate with the data, and scan it where the sketch cannot
                answer. If false, or if the data is gone, the answer is the sketch's alone.
            top_k: Keep only this many of the best hits.
            mask: bool `(m,)`, true at each wildcard, as in `numpy.ma`. NaN is a wildcard too.
            mismatch_rate: For this call, instead of the index's own.
            min_score: For this call, instead of the index's own.
            exclusion: Drop a hit nearer than this many of the record's samples to a better one.
                A duration such as "5s" works too. Default: 0 for symbols and DNA, and else an
                eighth of the query.
            sample_rate: An audio query's. Default: the records' rate, if they all have the same.
            either_sign: For signals and vectors, find inverted copies too, with negative scores.
            scan: Ignore the sketch, and compare the query with every window of the data.
            records: Search only the records of these names.
            within: Keep only matches that lie wholly in `(start, stop)` of their record: samples,
                durations such as "1:05:00", or None for an open end. Positions do not change.
            dtype: For a query file, as in `build`. By default it is read as the data's files were.
            column: Likewise.
            decompress: Likewise.
        """
        options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
        hints = Hints(None, mismatch_rate, min_score, sample_rate)
        keywords = Keywords(options, Reading.asked(dtype, column, decompress), hints)
        return search_all(self, GivenQueries([query], [mask]), keywords).tables[0]

    @checked_keywords()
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
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
    ) -> list[Hits]:
        """Do `search` for each query, 64 of them to a pass over the sketch. `masks` has one each.

        A query that cannot be searched for, such as an empty one, does not stop the others: it gets
        a warning, and an incomplete answer that says why.
        """
        if isinstance(queries, str | bytes | os.PathLike):
            raise InputTypeError("search_many takes a list of queries; for one query use search")
        options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
        hints = Hints(None, mismatch_rate, min_score, sample_rate)
        keywords = Keywords(options, Reading.asked(dtype, column, decompress), hints)
        listed = list(queries)
        if masks is not None and len(masks) != len(listed):
            raise InputError(f"there are {len(listed)} queries but {len(masks)} masks")
        return search_all(self, GivenQueries(listed, masks), keywords).tables

    @checked_keywords()
    def align(
        self,
        query: Any,
        max_speed_change: float | str | None = None,
        max_frequency_offset: float | str = 0.0,
        top_k: int | None = None,
        verify: bool = True,
        *,
        sample_rate: float | None = None,
        either_sign: bool = False,
        scan: bool = False,
        records: Iterable[str] | None = None,
        within: tuple[Any, Any] | None = None,
        dtype: str | None = None,
        column: Any = None,
        decompress: bool = False,
        min_length: int | str | None = None,
    ) -> Alignments:
        """Find the stretches that `query` shares with the records, however altered.

        Arguments that are not listed are `search`'s.

        Args:
            query: As for `search`. It may be longer than the records.
            max_speed_change: Up to 0.1: a share, or text such as "5%". Not for symbols or DNA.
                Default: 0.002; 0 for complex signals, and 0.05 for spectrograms.
            max_frequency_offset: For complex signals: cycles a sample, or text such as "5kHz".
            top_k: Keep only this many rows, those with the most evidence.
            verify: Check and extend each row against the data. If false, or if the data is gone,
                rows are the sketch's alone, and end where the query's pieces do.
            min_length: The shortest stretch worth finding: the query's samples, or a duration such
                as "2s". All the query is probed for those, by a scan where the sketch cannot see
                them, and shorter rows are left out.

        Example:
            >>> import jaxmatch as jm, numpy as np
            >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
            >>> index = jm.Index.build(data, query_length=10_000, mismatch_rate=0.1)
            >>> row, = index.align(np.delete(data[5000:35_000], [700, 20_000]))
            >>> row.position, row.end, row.edits
            (5000, 35000, 2)
        """
        options = Options.asked(verify, top_k, None, either_sign, scan, records, within, min_length)
        hints = Hints(sample_rate=sample_rate)
        keywords = Keywords(options, Reading.asked(dtype, column, decompress), hints)
        queries = GivenQueries([query])
        return align_all(self, queries, keywords, max_speed_change, max_frequency_offset).tables[0]

    @checked_keywords()
    def repeats(
        self,
        min_length: int | str | None = None,
        min_count: int = 2,
        across: bool = False,
        *,
        mismatch_rate: float | None = None,
        min_score: float | None = None,
    ) -> Repeats:
        """Find every stretch that occurs more than once in the records; see `jaxmatch.repeats`.

        `min_length` defaults to twice the query length. Below that, the data must be scanned.
        """
        return repeats(
            self, min_length, min_count, across, mismatch_rate=mismatch_rate, min_score=min_score
        )

    @checked_keywords()
    def freeze(self) -> Frozen:
        """Return the index as a pytree on its devices, for `locate` inside a transformation.

        It must hold one record, of symbols, a signal or vectors, with under 2^31 numbers and with
        its data available. Later changes to the index do not reach it.

        Example:
            >>> import jaxmatch as jm, numpy as np
            >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
            >>> jm.Index.build(data, "10k", 0.1).freeze()
            Frozen(kind='symbols', length=1000000, query_length=10000)
        """
        return freeze(self._contents.segments, self._state.settings, self._devices)

    @property
    def records(self) -> list[RecordRow]:
        """A row for each record, in order, with its `name`, `length`, `sample_rate` and `file`."""
        return rows_of(self._state.entries)

    @property
    def plan(self) -> Plan:
        """The plan of the first records' blocks. Records added later share it, if it suits them."""
        return self._state.segments[0].plan

    @property
    def sample_gain(self) -> float:
        """The numbers sketched for each complex coefficient, counting overlap and padding.

        They are counted as `build`'s `sample_gain` counts them: every channel of a signal, every
        number of a vector or of a spectrogram's frame, and sound at the rate it is sketched at.
        """
        stored = sum(part.layout.blocks * part.coefficients for part in self._state.segments)
        sketched = sum(
            part.encoder.stream_length(entry.length, entry.sample_rate)
            for part in self._state.segments
            for entry in part.stream.live
        )
        return sketched / stored

    @property
    def nbytes(self) -> int:
        """The sketch's size in bytes, over all hosts."""
        return sum(segment.nbytes for segment in self._state.segments)

    def __repr__(self) -> str:
        return (
            f"Index(kind={self._state.settings.kind!r}, records={len(self._state.entries)}, "
            f"nbytes={self.nbytes}, sample_gain={self.sample_gain:.1f})"
        )

    @property
    def _contents(self) -> IndexContents:
        return IndexContents(self._state, self._devices)

    def _free_number(self) -> str:
        """Return the default name of the next record: its number, or the next that is not taken."""
        names = [entry.name for part in self._state.segments for entry in part.stream.entries]
        taken = set(names)
        return next(name for name in map(str, itertools.count(len(names))) if name not in taken)

    def _chooser(self, reading: Reading, sample_rate: Any, skip_errors: bool) -> FileChooser:
        """Return what picks and opens the files that can join this index."""
        kind, channels = self._contents.kind, self._contents.channels
        return FileChooser(kind, reading, sample_rate, BadFiles(skip_errors), channels)
