"""Aligning audio, which is aligned as a signal is."""

from jaxmatch.kinds.encoder import NOMINAL_RATE
from jaxmatch.metrics.pearson.align import SignalAligner


class AudioAligner(SignalAligner):
    """Aligns audio, in either polarity, since that cannot be heard."""

    has_sign = False
    shortest_repeat = NOMINAL_RATE // 4
    usual_piece = 10 * NOMINAL_RATE
    """Ten seconds. Longer pieces need a smaller sketch, but more variants, and miss shorter
    overlaps. `benchmarks/align_audio.py` would show both."""

    usual_threshold = 0.6
    """A correlation: the default of an audio index, so that both get the same sketch."""

    def finest_piece(self, piece: int) -> int:
        """At least a second, so that a shared click or note is no row."""
        second = self._encoder.stream_length(NOMINAL_RATE, NOMINAL_RATE)
        return max(super().finest_piece(piece), second)
