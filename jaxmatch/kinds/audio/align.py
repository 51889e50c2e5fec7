"""Aligning audio, which is aligned as a signal is."""

from jaxmatch.kinds.encoder import NOMINAL_RATE
from jaxmatch.kinds.signals.align import SignalAligner


class AudioAligner(SignalAligner):
    """Polarity means nothing in sound."""

    has_sign = False
    usual_piece = 10 * NOMINAL_RATE
    usual_threshold = 0.6
