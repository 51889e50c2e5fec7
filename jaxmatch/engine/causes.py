"""Why the sketch does not answer for a block."""

import collections
import enum
from collections.abc import Iterable

from jaxmatch.index.settings import Settings


class Cause(enum.Enum):
    """Each value explains the cause, and gives the remedy. The last three are `Status` names."""

    UNSKETCHED = "no sketch was used"
    SHORT = "the query is shorter than the index's query length, {}; index with a smaller one"
    LOOSE = "the threshold is looser than the index was planned for; index with this threshold"
    BLIND = "the query, or a part of it, is too repetitive or too brief for the sketch to see"
    DEAD_CHANNEL = "a channel of the query is missing or constant in the data there"
    NOISY = (
        "the query is too repetitive, narrowband, brief or masked for the sketch to be sure; use a "
        "longer query or a stricter threshold, or index with a lower sample gain"
    )
    CROWDED = "the bins are saturated by too many near matches; index with a lower sample gain"
    OVERFLOW = "a block holds more matches than the decoder has room for"

    def explain(self, settings: Settings) -> str:
        """The cause and the remedy, for an index with these settings."""
        return self.value.format(settings.spelled_length)


def reason(
    scanned: Iterable[Cause], unanswered: Iterable[Cause], blocks: int, settings: Settings
) -> str:
    """The text of `Hits.reason`, from the cause of each scanned or unanswered block."""
    lost = collections.Counter(unanswered)
    # A scan that was asked for, or chosen as the quicker way, needs no excuse.
    forced = collections.Counter(cause for cause in scanned if cause is not Cause.UNSKETCHED)
    sentences = [
        f"{count:,} of {blocks:,} blocks {fate}: {cause.explain(settings)}."
        for causes, fate in ((lost, "may hide matches"), (forced, "scanned densely"))
        for cause, count in causes.most_common()
    ]
    if lost:
        sentences.append("With verification on and the data at hand, they would be scanned.")
    return " ".join(sentences)
