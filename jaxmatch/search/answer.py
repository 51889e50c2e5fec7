"""One query's answer, collected from every segment, strand and host, and turned into `Hits`."""

import bisect
import collections
import dataclasses

import numpy as np

from jaxmatch.kinds.base import Pattern
from jaxmatch.search.hits import Hits
from jaxmatch.search.verify import Outcome
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings

_ROW = np.dtype(
    [
        ("record", np.int64),
        ("position", np.int64),
        ("reverse", bool),
        ("window", np.int64),
        ("score", np.float64),
        ("mismatches", np.int64),
    ]
)
_CAUSES = {
    "SHORT": "the query is shorter than the index's query length, {}; index with a smaller one",
    "LOOSE": "the threshold is looser than the index was planned for; index with this threshold",
    "BLIND": "the query, or a part of it, is too repetitive for the sketch to see",
    "NOISY": (
        "the query is too repetitive, narrowband or masked for the sketch to be sure; use a longer "
        "query or a stricter threshold, or index with a lower sample gain"
    ),
    "CROWDED": "the bins are saturated by too many near matches; index with a lower sample gain",
    "OVERFLOW": "a block holds more matches than the decoder has room for",
}


def explain(cause: str, settings: Settings) -> str:
    """Why the sketch could not answer, and the remedy."""
    return _CAUSES[cause].format(settings.spelled_length)


@dataclasses.dataclass
class Answer:
    """Matches, and the blocks that the sketch could not answer, so far."""

    rows: list[np.ndarray] = dataclasses.field(default_factory=list)
    scanned: dict[str, str] = dataclasses.field(default_factory=dict)
    unanswered: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, segment: Segment, first_record: int, pattern: Pattern, outcome: Outcome) -> None:
        """Take in one pattern's outcome in a segment whose records count from `first_record`."""
        for number, found in outcome.found:
            rows = np.empty(len(found.positions), _ROW)
            rows["record"], rows["reverse"] = first_record + number, pattern.strand == "-"
            rows["position"], rows["score"], rows["mismatches"] = found
            rows["window"] = pattern.window(segment.stream.entries[number].sample_rate)
            self.rows.append(rows)
        for mine, theirs in (
            (self.scanned, outcome.scanned),
            (self.unanswered, outcome.unanswered),
        ):
            mine.update({f"{segment.name}/{block}": cause for block, cause in theirs.items()})

    def from_all_hosts(self, lanes: Lanes) -> "Answer":
        """The answers of all hosts together. It raises if a host is gone, rather than be short."""
        if lanes.hosts == 1:
            return self
        whole = Answer()
        mine = [row for rows in self.rows for row in rows.tolist()]
        for rows, scanned, unanswered in lanes.gather([mine, self.scanned, self.unanswered]):
            whole.rows.append(np.array([tuple(row) for row in rows], _ROW))
            whole.scanned.update(scanned)
            whole.unanswered.update(unanswered)
        return whole

    def hits(
        self,
        segments: list[Segment],
        settings: Settings,
        verified: bool,
        exclusion: int | None,
        top_k: int | None,
    ) -> Hits:
        """The final, sorted hits."""
        encoder = segments[0].encoder
        rows = np.concatenate([np.empty(0, _ROW), *self.rows])
        rows = rows[np.lexsort((rows["reverse"], rows["position"], rows["record"]))]
        keys = rows[["record", "position", "reverse"]]
        rows = rows[np.concatenate([[True], keys[1:] != keys[:-1]])[: len(rows)]]
        if exclusion or (exclusion is None and encoder.spread):
            rows = _best_of_neighbours(rows, exclusion)
        if top_k is not None:
            rows = rows[np.sort(np.argsort(-rows["score"], kind="stable")[:top_k])]

        firsts = np.cumsum([0, *(len(segment.stream.entries) for segment in segments)])
        numbers, places = np.unique(rows["record"], return_inverse=True)
        homes = np.searchsorted(firsts, numbers, "right") - 1
        entries = [
            segments[home].stream.entries[number - firsts[home]]
            for home, number in zip(homes, numbers, strict=True)
        ]
        rates = np.array([entry.sample_rate or 1 for entry in entries])[places]
        blocks = sum(segment.layout.blocks for segment in segments)
        return Hits(
            records=np.array([entry.name for entry in entries], object)[places],
            positions=rows["position"].copy(),
            ends=rows["position"] + rows["window"],
            scores=rows["score"].copy(),
            mismatches=rows["mismatches"].copy() if encoder.kind in ("symbols", "dna") else None,
            strands=np.where(rows["reverse"], "-", "+") if encoder.kind == "dna" else None,
            seconds=rows["position"] / rates if encoder.kind == "audio" else None,
            files=np.array([entry.file and str(entry.file.path) for entry in entries], object)[
                places
            ],
            verified=verified,
            complete=not self.unanswered,
            reason=self._reason(blocks, settings),
            dense_fraction=len(self.scanned) / blocks,
            _record_numbers=rows["record"].copy(),
        )

    def _reason(self, blocks: int, settings: Settings) -> str:
        sentences = []
        for causes, fate in (
            (self.unanswered, "may hide matches"),
            (self.scanned, "scanned densely"),
        ):
            for cause, count in collections.Counter(filter(None, causes.values())).most_common():
                why = explain(cause, settings)
                sentences.append(f"{count:,} of {blocks:,} blocks {fate}: {why}.")
        if self.unanswered:
            sentences.append("With verification on and the data at hand, they would be scanned.")
        return " ".join(sentences)


def _best_of_neighbours(rows: np.ndarray, exclusion: int | None) -> np.ndarray:
    """Drop each row nearer than `exclusion` to a better one; by default, an eighth of a match."""
    kept: dict[tuple[int, bool], list[int]] = collections.defaultdict(list)
    keep = np.zeros(len(rows), bool)
    order = np.argsort(-rows["score"], kind="stable")
    for row, (record, position, reverse, window, *_) in zip(
        order, rows[order].tolist(), strict=True
    ):
        distance = window // 8 if exclusion is None else exclusion
        others = kept[record, reverse]
        place = bisect.bisect(others, position)
        if all(
            abs(position - other) >= distance for other in others[max(place - 1, 0) : place + 1]
        ):
            others.insert(place, position)
            keep[row] = True
    return rows[keep]
