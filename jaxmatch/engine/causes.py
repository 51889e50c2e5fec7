"""Why the sketch could miss a match in a block, and how that is explained to the user."""

import collections
import enum
from collections.abc import Iterable

from jaxmatch.index.settings import Settings


class Cause(enum.Enum):
    """Why a block has to be scanned. Each value is the explanation and the remedy.

    NOISY, CROWDED and OVERFLOW are looked up by the name of the decoder's `Status`.
    """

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
        """Return the cause and the remedy, for an index with these settings."""
        return self.value.format(settings.spelled_length)


def reason(
    scanned: Iterable[Cause], unanswered: Iterable[Cause], blocks: int, settings: Settings
) -> str:
    """Return the text of `Hits.reason`: a sentence for each cause, with its count of blocks.

    Args:
        scanned: The cause of each block that was scanned densely.
        unanswered: The cause of each block that needed a scan, but whose data was not available.
        blocks: How many blocks were searched in all.
        settings: The index's settings.
    """
    not_scanned = collections.Counter(unanswered)
    # A scan that was asked for, or chosen as the quicker way, needs no excuse.
    forced = collections.Counter(cause for cause in scanned if cause is not Cause.UNSKETCHED)
    sentences = [
        f"{count:,} of {blocks:,} blocks {outcome}: {cause.explain(settings)}."
        for causes, outcome in ((not_scanned, "may hide matches"), (forced, "scanned densely"))
        for cause, count in causes.most_common()
    ]
    if not_scanned:
        sentences.append("With verification on and the data at hand, they would be scanned.")
    return " ".join(sentences)
