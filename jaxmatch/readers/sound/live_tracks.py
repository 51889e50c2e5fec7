"""A sound track from a pipe, kept at one rate and one number of channels across its joints.

A file is given the form that most of its sound has (see `joining`). A pipe cannot look ahead, so
it keeps the form that it starts with. Each stretch gets the length that it would have in a file
of that form, so times do not drift, however many joints there are.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.extras import require

_SILENCE_PIECE_SAMPLES = 1 << 16
"""Samples of silence that are made at once, so that a gap of hours takes little memory."""


class SoundPiece(NamedTuple):
    """The next float32 `(n, channels)` samples of the track with this name, and their rate."""

    track: str
    samples: np.ndarray
    rate: int


class LiveTrack:
    """Takes samples of any rate and channels, and gives them in the form that the first had."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rate = 0
        self._channels = 0
        self._length = 0
        # The current stretch: samples at one rate, which share a resampler.
        self._stretch_rate = 0
        self._stretch_start = 0
        self._stretch_input = 0
        self._resampler: Any = None
        self._padding: list[np.ndarray] = []

    @property
    def seconds(self) -> float:
        """The duration of all that has been added."""
        if not self._rate:
            return 0.0
        return self._stretch_start / self._rate + self._stretch_input / self._stretch_rate

    def begin(self, rate: int, channels: int, kept_rate: int | None = None) -> Iterator[SoundPiece]:
        """Start a stretch at this rate, and yield the end of the one before.

        The first stretch sets the track's channels, and its rate: `kept_rate`, or else its own.
        """
        yield from self.flush()
        if not self._rate:
            self._rate, self._channels = kept_rate or rate, channels
        self._stretch_rate, self._stretch_start, self._stretch_input = rate, self._length, 0
        if rate != self._rate:
            soxr = require("soxr", "audio")
            self._resampler = soxr.ResampleStream(rate, self._rate, self._channels)

    def add(self, samples: np.ndarray, rate: int) -> Iterator[SoundPiece]:
        """Take `(n, channels)` samples, and yield those that are ready."""
        if rate != self._stretch_rate:
            yield from self.begin(rate, samples.shape[1])
        held, self._padding = self._padding, []
        for earlier in held:
            yield from self.add(earlier, rate)
        if samples.shape[1] != self._channels:
            samples = np.repeat(samples.mean(axis=1, keepdims=True), self._channels, axis=1)
        samples = np.ascontiguousarray(samples, np.float32)
        self._stretch_input += len(samples)
        if self._resampler:
            samples = self._resampler.resample_chunk(samples)
        yield from self._given(samples)

    def add_padding(self, samples: np.ndarray) -> None:
        """Take samples that are dropped if the stretch ends next, and are sound if it goes on."""
        self._padding.append(samples)

    def add_silence(self, count: int) -> Iterator[SoundPiece]:
        """Take so many zeros, at the rate of the current stretch."""
        for start in range(0, count, _SILENCE_PIECE_SAMPLES):
            shape = min(count - start, _SILENCE_PIECE_SAMPLES), self._channels
            yield from self.add(np.zeros(shape, np.float32), self._stretch_rate)

    def flush(self) -> Iterator[SoundPiece]:
        """End the current stretch, and yield the samples that its resampler still holds."""
        resampler, self._resampler, self._padding = self._resampler, None, []
        if resampler:
            rest = resampler.resample_chunk(np.zeros((0, self._channels), np.float32), last=True)
            stop = self._stretch_start + self._stretch_input * self._rate // self._stretch_rate
            yield from self._given(rest[: max(stop - self._length, 0)])

    def _given(self, samples: np.ndarray) -> Iterator[SoundPiece]:
        self._length += len(samples)
        if len(samples):
            yield SoundPiece(self._name, samples, self._rate)
