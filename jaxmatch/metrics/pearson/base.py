"""What the metrics of signals and of sound share."""

import dataclasses

import numpy as np

from jaxmatch.metrics.metric import Metric

_SCORE_SHARE = 0.7
"""About the share of a match's floor that its allowances leave. Without them it is `min_score**2`.

It serves only estimates that are made before any data has been seen.
"""


@dataclasses.dataclass(frozen=True)
class Pearson(Metric):
    """A window matches if its correlation with the query is a peak that reaches the threshold.

    Attributes:
        frame: The samples that are encoded together, a power of two.
        is_complex: Whether any record is complex.
    """

    frame: int = 512
    is_complex: bool = False

    @classmethod
    def rough_score(cls, threshold: float) -> float:
        return threshold**2 * _SCORE_SHARE

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.is_complex else np.float32)
