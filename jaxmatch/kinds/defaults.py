"""The tuning values of each kind of data, with what set them.

A *length* here is in the units of a query length: a record's own samples, or for sound, samples at
the nominal rate. A count of *elements* is in the stream, for each of its channels.
"""

import dataclasses
import math
from dataclasses import replace

from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.frontends.spectrogram_frames import BANDS
from jaxmatch.metrics.cosine.metric import Cosine
from jaxmatch.metrics.metric import Metric


@dataclasses.dataclass(frozen=True)
class AlignDefaults:
    """The tuning values of `align` and `repeats`.

    Attributes:
        min_elements: The shortest stretch that can be told from chance.
        min_repeat_length: The least `min_length` of `repeats`: about twice that stretch.
        piece_length: The length of the pieces that a query is cut into, where there is no index.
            Longer pieces need a smaller sketch, but more variants for a range of speeds; more of
            them are split by an insertion, and they miss shorter overlaps.
        threshold: The threshold that such a sketch is sized for.
        false_checks: The false anchors that each piece may send to be checked against the data.
            More find weaker copies, so a kind whose checks are cheap allows more.
        finest_fraction: The shortest pieces that are tried where the usual ones fail, as a
            fraction of those.
        finest_elements: Those pieces have at least this many elements.
        finest_length: They also have at least this length.
        min_pieces: The fewest pieces of a short query, where there is no index. With one, every
            insertion or deletion splits the query's only peak.
        clear_score: A run that scores less may be the blur of a copy that finer pieces would show.
        speed_change: The default `max_speed_change`. Variants to try grow in proportion.
        uses_threads: Whether comparisons are mostly long calls, which threads can make at once.
        holds_query: Whether the query is held in memory, so that its size has a limit.
        fallback_kind: The kind as which a query that got no row is aligned again, if any.
    """

    min_elements: int
    min_repeat_length: int
    piece_length: int
    threshold: float
    false_checks: float
    finest_fraction: float
    finest_elements: int
    finest_length: int = 0
    min_pieces: int = 1
    clear_score: float = 0.0
    speed_change: float = 0.0
    uses_threads: bool = True
    holds_query: bool = False
    fallback_kind: str | None = None


@dataclasses.dataclass(frozen=True)
class KnownFit:
    """A fitted metric for a front end whose output always has the same statistics.

    The sketch is sized for `score_share` times the threshold, and no data is read to plan it.
    """

    metric: Metric
    score_share: float


@dataclasses.dataclass(frozen=True)
class Defaults:
    """The tuning values of a kind.

    Attributes:
        threshold: The mismatch rate or the minimum score, if the caller gives none.
        exclusion: The share of a match's length within which only the best is kept.
        build_cost: Roughly the seconds to sketch one sample. The benchmarks of speed time it.
        scan_cost: Roughly the seconds to scan one sample. Both costs steer only the choice between
            sketch and scan, and `benchmarks/break_even.py` shows where those cross.
        align: The values for `align` and `repeats`.
        known_fit: What to use instead of fitting the metric, if anything.
        fold_cost: Roughly the seconds to encode one sample in NumPy and add it to a fold, on the
            scale of `scan_cost`. If it is None, the kind is never folded.
    """

    threshold: float
    exclusion: float
    build_cost: float
    scan_cost: float
    align: AlignDefaults
    known_fit: KnownFit | None = None
    fold_cost: float | None = None


SYMBOLS = Defaults(
    threshold=0.0,
    exclusion=0.0,
    build_cost=1e-9,
    # This is for one vectorised comparison of a byte. A query says how many it needs.
    scan_cost=5e-11,
    fold_cost=4e-10,
    align=AlignDefaults(
        # An exact copy of 64 bits has 44 nats of evidence, and a search of 10^9 places spends 21.
        min_elements=64,
        min_repeat_length=128,
        # benchmarks/align_genomes.py shows the trade-off.
        piece_length=2048,
        # The sketch grows as 1 / (1 - 2 * rate)^2, so this mismatch rate doubles it.
        threshold=0.15,
        # A check only compares a piece along a few diagonals.
        false_checks=2.0,
        finest_fraction=0.0,
        finest_elements=64,
        # An insertion or deletion in a short query then leaves most of its pieces whole.
        min_pieces=4,
        uses_threads=False,
        holds_query=True,
    ),
)

# Text needs fine pieces because its lines are short. So few bases would match mostly by chance.
DNA = replace(SYMBOLS, align=replace(SYMBOLS.align, finest_elements=128))

SIGNAL = Defaults(
    # A copy in noise as strong as itself correlates at sqrt(1 / 2), just above this.
    threshold=0.7,
    # A peak's sidelobes give no hits of their own, but copies that overlap by under 7/8 do.
    exclusion=1 / 8,
    build_cost=2e-9,
    scan_cost=8e-9,
    fold_cost=1e-9,
    align=AlignDefaults(
        # One sample for each of the cells in which a piece's significance is judged.
        min_elements=256,
        min_repeat_length=512,
        # benchmarks/align_sync.py shows the trade-off.
        piece_length=2**15,
        # It is below the default of a search, since an altered copy loses some of its correlation.
        threshold=0.5,
        # A check reads, whitens and fits a whole piece.
        false_checks=0.3,
        # In an index of audio, that leaves a copy 25 standard deviations above the noise.
        finest_fraction=1 / 8,
        finest_elements=512,
        # A moving microphone leaves a long piece 0.07 to 0.2, and a short one over 0.5.
        clear_score=0.3,
        # It covers two clocks that drift apart.
        speed_change=0.002,
    ),
)

AUDIO = replace(
    SIGNAL,
    # It leaves room below the 0.71 of a clip in noise as loud as itself.
    threshold=0.6,
    # Resampling and whitening cost more than normalising.
    build_cost=6e-9,
    # Its stream is at another rate than its samples, and a clip may overhang a record.
    fold_cost=None,
    align=replace(
        SIGNAL.align,
        min_repeat_length=NOMINAL_RATE // 4,
        # Ten seconds. benchmarks/align_audio.py shows the trade-off.
        piece_length=10 * NOMINAL_RATE,
        # The default of an index, so that both get the same sketch.
        threshold=0.6,
        # One second, so that a shared click or note gives no alignment.
        finest_length=NOMINAL_RATE,
        # A change of tempo, or a codec that drops the phase, leaves only the spectrogram alike.
        fallback_kind="spectrogram",
    ),
)

VECTORS = Defaults(
    # Rows in noise as strong as themselves have a cosine just above this.
    threshold=0.7,
    exclusion=SIGNAL.exclusion,
    build_cost=1e-9,
    scan_cost=4e-9,
    align=AlignDefaults(
        # Fewer rows could be one shot or one phrase that unrelated records happen to share.
        min_elements=16,
        min_repeat_length=32,
        # A sketch for this length takes under 20 bytes a row.
        piece_length=256,
        # The default of an index, so that both get the same sketch.
        threshold=0.7,
        # A check reads and fits a whole piece.
        false_checks=0.3,
        # In an index, that leaves an exact copy 12 standard deviations above the noise.
        finest_fraction=1 / 4,
        finest_elements=32,
        speed_change=SIGNAL.align.speed_change,
    ),
)

SPECTROGRAM = replace(
    VECTORS,
    # Both are mostly resampling.
    build_cost=6e-9,
    scan_cost=6e-9,
    align=replace(
        VECTORS.align,
        # 1.5 s of frames. Unrelated music can share a note or a chord for about a second.
        min_elements=48,
        min_repeat_length=4 * NOMINAL_RATE,
        piece_length=AUDIO.align.piece_length,
        finest_elements=96,
        # It covers film on television, and takes only 9 variants of a piece.
        speed_change=0.05,
    ),
    known_fit=KnownFit(
        # Decimating by 4 makes the transforms that much shorter, for a tenth more noise variance.
        Cosine(channels=BANDS, mean="", decimation=4),
        # The frames overlap, so a height's variance is 2.4 times that in white data. Among clips
        # of music that figure varies by only a tenth.
        score_share=FULL_OVERLAP / math.sqrt(2.4),
    ),
)
