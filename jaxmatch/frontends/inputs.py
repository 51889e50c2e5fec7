"""The types of data that a user can give: symbols, bases, samples, sound and rows.

An `InputType` checks arrays and sample rates, says which files hold such data, and sets the unit
in which query lengths are counted. That unit is the record's own samples, except for sound.
Recordings differ in sample rate, so lengths of sound are counted at `NOMINAL_RATE`.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmatch import checks
from jaxmatch.core.vectors import MAX_VECTOR_CHANNELS
from jaxmatch.data.content import ARRAYS, NUMBERS, Content
from jaxmatch.data.sound import MAX_SAMPLE_RATE, NOMINAL_RATE
from jaxmatch.data.sources import channels_of
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.units import Amount

MAX_SIGNAL_CHANNELS = 64
"""Channels in a signal or a recording. It also catches an array given as `(channels, samples)`."""

_RATE_TOLERANCE = 1e-4
"""The relative difference up to which two sample rates count as one, since files round them."""


@dataclasses.dataclass(frozen=True)
class FileRules:
    """Which files hold a type of data, and how they are read.

    Attributes:
        native: The contents that are read as what they seem to be.
        collected: The contents for which a file that is found in a folder is taken as data.
        fallback: What a file is read as if its content is not native.
        as_rows: Whether an array's first axis counts rows, even if its second is longer.
        as_iq: Whether two real channels are read as one complex one if the query is complex.
    """

    native: frozenset[Content]
    collected: frozenset[Content]
    fallback: Content
    as_rows: bool = False
    as_iq: bool = False

    @property
    def takes_bytes(self) -> bool:
        """Whether files are matched as raw bytes, unless the caller asks to parse them."""
        return self.fallback is Content.BYTES

    def reads_as(self, content: Content, is_parsed: bool) -> Content:
        """Return what a file that seems to hold `content` is read as."""
        if is_parsed and content in (Content.RESIDUES, Content.SAMPLES):
            return content
        if is_parsed and content is Content.BASES:  # A short peptide can look like bases.
            return Content.RESIDUES
        return content if content in self.native else self.fallback


@dataclasses.dataclass(frozen=True)
class InputType:
    """Numbers sampled in time. The other types of data are subclasses of this one.

    Attributes:
        unit: What messages call its samples.
        files: Which files hold it.
        max_channels: The most channels in an `(n, channels)` array; 0 if it must be `(n,)`.
        may_be_complex: Whether complex values are accepted.
        may_be_text: Whether a `str` or `bytes` is accepted.
        masked_value: What a masked value becomes, or None if it becomes NaN.
        is_sound: Whether it is recordings, whose lengths count time and not samples.
    """

    unit: str
    files: FileRules
    max_channels: int = 0
    may_be_complex: bool = False
    may_be_text: bool = False
    masked_value: int | None = None
    is_sound: bool = False

    def check(self, data: Any, what: str) -> None:
        """Raise unless `data` has a shape and a dtype of this type. `what` names it."""
        shape: tuple[int, ...] = getattr(data, "shape", (len(data),))
        if len(shape) != 1 and not (len(shape) == 2 and 1 <= shape[1] <= self.max_channels):
            allowed = "(samples,)"
            if self.max_channels:
                allowed += f" or (samples, channels), with at most {self.max_channels} channels"
            might_be_rows = len(shape) == 2 and not self.is_sound
            hint = '; for embeddings use kind="vectors"' if might_be_rows else ""
            raise InputError(f"{what} must have shape {allowed}, not {shape}{hint}")
        if np.dtype(data.dtype).kind == "c" and not self.may_be_complex:
            raise InputTypeError(f'{what} is complex, which only kind="signal" can be')

    def width(self, data: Any) -> int:
        """Return the channels that are matched side by side. All records must have as many."""
        return channels_of(data)

    def checked_rate(self, sample_rate: Any) -> float | None:
        """Return a record's or a query's sample rate as it is kept, or raise if it is unfit."""
        if sample_rate is None:
            return None
        return checks.number_in("sample_rate", sample_rate, 0, 1e15, "(]", "Hz")

    def assumed_rate(self, others: Iterable[float | None]) -> float | None:
        """Return the sample rate of an array that states none, given those of the other data."""
        return None

    def rates_conflict(self, first: float | None, second: float | None) -> bool:
        """Return whether data at these two sample rates cannot be expected to match."""
        return bool(first and second and abs(first / second - 1) > _RATE_TOLERANCE)

    def samples_per_unit(self, sample_rate: float | None) -> float:
        """Return a record's own samples for each unit in which query lengths are counted."""
        return 1

    def in_units(self, length: int, sample_rate: float | None) -> int:
        """Return so many of a record's own samples in the units of a query length."""
        return round(length / self.samples_per_unit(sample_rate))

    def rescaled(self, length: int, own_rate: float | None, rate: float | None) -> int:
        """Return the samples that a query of this length and rate covers in a record at `rate`."""
        return length

    def parse_length(self, name: str, given: Any, sample_rate: float | None) -> int:
        """Return a caller's length, such as 4096, "100k" or "10s", in query-length units."""
        samples = Amount.parse(name, given).samples(sample_rate)
        return self.in_units(checks.whole_number(name, samples, 1, unit="sample"), sample_rate)

    def spell(self, length: int) -> str:
        """Return a query length with its unit, for a message."""
        return f"{length:,} {self.unit}"

    def as_argument(self, length: int) -> str:
        """Return a query length as a caller would give it."""
        return str(length)


class _SymbolInput(InputType):
    """Symbols, which have no sample rate."""

    def checked_rate(self, sample_rate: Any) -> None:
        return None


class _RowInput(InputType):
    """A sequence of real vectors, `(rows, d)`."""

    def check(self, data: Any, what: str) -> None:
        shape: tuple[int, ...] = getattr(data, "shape", (len(data),))
        if len(shape) != 2 or not 2 <= shape[1] <= self.max_channels:
            raise InputError(
                f"as vectors, {what} must have shape (rows, d), with d from 2 to "
                f"{self.max_channels}, not {shape}"
            )
        if np.dtype(data.dtype).kind == "c":
            raise InputTypeError(f"{what} is complex: give vectors its two parts side by side")


class _SoundInput(InputType):
    """Recordings, which must have a sample rate, and may differ in it and in their channels."""

    def width(self, data: Any) -> int:
        return 1  # The channels are mixed.

    def checked_rate(self, sample_rate: Any) -> int:
        if sample_rate is None:
            raise InputError(
                "audio that is not from an audio file needs a sample rate: give sample_rate="
            )
        return checks.whole_number("sample_rate", sample_rate, 1, MAX_SAMPLE_RATE, "Hz")

    def assumed_rate(self, others: Iterable[float | None]) -> float | None:
        rates = set(others)
        return rates.pop() if len(rates) == 1 else None

    def rates_conflict(self, first: float | None, second: float | None) -> bool:
        return False  # The query is resampled.

    def samples_per_unit(self, sample_rate: float | None) -> float:
        return (sample_rate or NOMINAL_RATE) / NOMINAL_RATE

    def rescaled(self, length: int, own_rate: float | None, rate: float | None) -> int:
        return max(round(length * rate / own_rate), 1) if rate and own_rate else length

    def parse_length(self, name: str, given: Any, sample_rate: float | None) -> int:
        is_duration = Amount.parse(name, given).is_seconds
        return super().parse_length(name, given, NOMINAL_RATE if is_duration else sample_rate)

    def spell(self, length: int) -> str:
        return f"{length / NOMINAL_RATE:g}s"

    def as_argument(self, length: int) -> str:
        return self.spell(length)


_BASES_ONLY = frozenset({Content.BASES})
_SOUND_ONLY = frozenset({Content.SOUND})

SYMBOLS = _SymbolInput(
    "symbols", FileRules(ARRAYS, frozenset(Content), Content.BYTES), may_be_text=True
)
BASES = _SymbolInput(
    "bases",
    FileRules(_BASES_ONLY | {Content.INTEGERS}, _BASES_ONLY, Content.BASES),
    may_be_text=True,
    masked_value=ord("N"),
)
SAMPLES = InputType(
    "samples",
    FileRules(NUMBERS | _SOUND_ONLY, NUMBERS, Content.SAMPLES, as_iq=True),
    MAX_SIGNAL_CHANNELS,
    may_be_complex=True,
)
SOUND = _SoundInput(
    "samples",
    FileRules(_SOUND_ONLY, _SOUND_ONLY, Content.SOUND),
    MAX_SIGNAL_CHANNELS,
    is_sound=True,
)
ROWS = _RowInput(
    "rows", FileRules(NUMBERS, NUMBERS, Content.SAMPLES, as_rows=True), MAX_VECTOR_CHANNELS
)
