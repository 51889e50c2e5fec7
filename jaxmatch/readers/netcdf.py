"""What NetCDF's attributes and the CF conventions say about an h5py dataset's values and times."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from jaxmatch.extras import require
from jaxmatch.readers import rates
from jaxmatch.readers.column_choice import Clock

# From netcdf.h.
_DEFAULT_FILLS = {
    **{"i2": -32_767, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 65_535, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 15 * 2.0**119),
}
"""What NetCDF leaves in cells never written. Bytes may need all 256 values, so none is a gap."""

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_TIME_UNITS = re.compile(r"\s*([a-z]+)\s+since\s+(\S.*)", re.IGNORECASE)
_DURATION_UNITS = re.compile(r"((nano|micro|milli)?second|minute|hour|day)s?|m?s|secs?")
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_MOST_TIMES_READ = 4096
"""Times read from a coordinate, evenly spread. Enough to show an uneven clock, yet quick."""


@dataclasses.dataclass(frozen=True)
class Packing:
    """How stored numbers become values, as the netCDF4 library has it.

    Attributes:
        unsigned: The type that signed integers stand for, if they do.
        gaps: The stored numbers that mark a gap.
        default_gap: NetCDF's default fill value, where that marks a gap too; else None.
        least: The least valid stored number.
        most: The greatest.
        scale: Multiplies the stored numbers.
        offset: Is added after that.
    """

    unsigned: np.dtype | None
    gaps: tuple[Any, ...]
    default_gap: Any
    least: Any
    most: Any
    scale: float
    offset: float

    @classmethod
    def of(cls, dataset: Any) -> "Packing":
        dtype = dataset.dtype.newbyteorder("=")
        is_unsigned = dtype.kind == "i" and text_of(dataset, "_Unsigned").lower() == "true"
        unsigned = np.dtype(f"u{dtype.itemsize}") if is_unsigned else None

        def as_meant(number: Any) -> Any:
            return int(number) + 256**dtype.itemsize if is_unsigned and number < 0 else number

        gaps = [*_numbers_in(dataset, "_FillValue"), *_numbers_in(dataset, "missing_value")]
        if dtype.kind == "f" and float(dataset.fillvalue) == _DEFAULT_FILLS["f8"]:
            gaps.append(dataset.fillvalue)
        limits = _limits(dataset, "valid_range")
        if len(limits) != 2:
            limits = [next(iter(_limits(dataset, n)), None) for n in ("valid_min", "valid_max")]
        least, most = (None if limit is None else as_meant(limit) for limit in limits)
        scale = float(next(iter(_numbers_in(dataset, "scale_factor")), 1))
        offset = float(next(iter(_numbers_in(dataset, "add_offset")), 0))
        if (default := _default_fill(dataset)) is not None:
            default = as_meant(default)
        return cls(unsigned, tuple(map(as_meant, gaps)), default, least, most, scale, offset)

    def as_stated_by_fills(self) -> "Packing":
        """With only the fill and missing values that are stated, and the scaling."""
        return dataclasses.replace(self, unsigned=None, default_gap=None, least=None, most=None)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """The values, in the same shape: floats with NaN, if there can be gaps or scaling."""
        values = stored.astype(self.unsigned or stored.dtype.newbyteorder("="), copy=False)
        marks = [*self.gaps, *[self.default_gap] * (self.default_gap is not None)]
        is_scaled = (self.scale, self.offset) != (1, 0)
        if not (marks or is_scaled) and self.least is None and self.most is None:
            return values
        is_gap = np.zeros(values.shape, bool)
        for mark in marks:
            # An attribute may be of a wider type than the samples that it marks.
            with np.errstate(over="ignore"):
                is_gap |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else mark)
        if self.least is not None:
            is_gap |= values < self.least
        if self.most is not None:
            is_gap |= values > self.most
        values = values.astype(np.result_type(values, np.float64 if is_scaled else np.float32))
        values[is_gap] = np.nan
        return values * self.scale + self.offset if is_scaled else values


def text_of(item: Any, attribute: str) -> str:
    """The text in an attribute, which may be absent or hold something else."""
    values = np.ravel(item.attrs.get(attribute, []))
    first = values[0] if values.size == 1 else None
    text = first.decode(errors="replace") if isinstance(first, bytes) else first
    return text.strip("\0 ") if isinstance(text, str) else ""


def is_bare_dimension(dataset: Any) -> bool:
    return _BARE_DIMENSION in text_of(dataset, "NAME")


def coordinates(datasets: Mapping[str, Any]) -> set[str]:
    """The paths of the datasets that only describe others: coordinates, times and bounds."""
    found = set()
    for path, dataset in datasets.items():
        if dataset.is_scale or _TIME_UNITS.match(text_of(dataset, "units")):
            found.add(path)
        for attribute in ("bounds", "climatology", "coordinates"):
            found.update(_named_in(dataset, attribute, datasets))
    return found


def full_length(dataset: Any, axis: int, datasets: Iterable[Any]) -> int:
    """An axis's length. On an unlimited dimension, that is the longest variable's."""
    scale = _dimension_scale(dataset, axis)
    if scale is None or dataset.maxshape[axis] is not None or not _is_netcdf(dataset):
        return dataset.shape[axis]
    return max(
        extent
        for other in (dataset, *datasets)
        for place, extent in enumerate(other.shape or ())
        if other == scale or _dimension_scale(other, place) == scale
    )


def time_coordinate(dataset: Any, axis: int, datasets: Mapping[str, Any]) -> Any:
    """The dataset that holds the times along an axis, or None."""
    scale, length = _dimension_scale(dataset, axis), dataset.shape[axis]

    def is_time(other: Any) -> bool:
        is_long = other.ndim == 1 and other.dtype.kind in "iuf" and len(other) >= length
        units = text_of(other, "units")
        is_duration = other == scale and _DURATION_UNITS.fullmatch(units)
        return is_long and other != dataset and bool(is_duration or _TIME_UNITS.match(units))

    def shares_axis(other: Any) -> bool:
        if scale is not None:
            return _dimension_scale(other, 0) == scale
        return len(other) == length and other.parent == dataset.parent

    if scale is not None and is_time(scale):
        return scale
    named = [datasets[path] for path in _named_in(dataset, "coordinates", datasets)]
    for others in named, datasets.values():
        if len(found := [other for other in others if is_time(other) and shares_axis(other)]) == 1:
            return found[0]
    return None


def timing(times: Any) -> tuple[float | None, int | None]:
    """A time coordinate's rate, if it is even, and its start, if that is a real instant."""
    packing = Packing.of(times)
    if len(times) < 2 or (units := _units(times)) is None:
        return None, None
    step = -(-len(times) // _MOST_TIMES_READ)
    rows = Clock.rows_to_note(len(times), step)
    stored = times[rows] if step > 1 else times[:]
    values = packing.unpacked(stored)
    if np.isnan(values).any():
        return None, None
    # Floats would round a count of nanoseconds.
    is_exact = stored.dtype.kind in "iu" and packing.scale == 1 and packing.offset == 0
    counts = (
        stored.astype(packing.unsigned or stored.dtype).tolist() if is_exact else values.tolist()
    )
    unit, origin = units
    elapsed = np.array([count - counts[0] for count in counts], float) * unit / 1e9
    if (even := rates.even_rate(rows, elapsed)) is None:
        return None, None
    rate, scatter = even
    if origin is None:
        return rate, None
    spacing = abs(float(np.spacing(stored[0]))) * unit if stored.dtype.kind == "f" else 0
    error = max(spacing, rates.rounding_of_times(rate, scatter))
    start = rates.round_time(origin + round(Fraction(counts[0]) * unit), error)
    return rate, start if -(2**63) < start < 2**63 - elapsed[-1] * 1e9 else None


def _units(times: Any) -> tuple[int, int | None] | None:
    """The nanoseconds in a unit, and from 1970 to the origin. A model's calendar has no origin."""
    cftime, units = require("cftime", "hdf5"), text_of(times, "units")
    dated = _TIME_UNITS.match(units)
    name, reference = (dated[1].lower(), dated[2]) if dated else (units, "1970-01-01")
    calendar = text_of(times, "calendar").lower() or "standard"
    # cftime stops at microseconds.
    is_fine = name in ("nanoseconds", "nanosecond", "ns")
    units = f"{'microseconds' if is_fine else name} since {reference}"
    try:
        with warnings.catch_warnings(action="ignore"):  # That CF does not define years before 1.
            dates = cftime.num2date([0, 1], units, calendar)
            zero, one = map(int, cftime.date2num(dates, "microseconds since 1970-01-01", calendar))
    except (ValueError, TypeError, OverflowError):
        return None
    is_real = dated and calendar in _REAL_CALENDARS
    return (one - zero) * (1 if is_fine else 1000), zero * 1000 if is_real else None


def _dimension_scale(dataset: Any, axis: int) -> Any:
    """The dataset that stands for an axis's dimension, or None."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return None
    try:
        return next(iter(dataset.dims[axis].values()), None)
    except (RuntimeError, OSError, KeyError, ValueError):  # Copying a dataset leaves it dangling.
        return None


def _named_in(dataset: Any, attribute: str, datasets: Mapping[str, Any]) -> list[str]:
    """The paths of the datasets that an attribute lists, each in the nearest group that has it."""
    groups = dataset.name.split("/")[1:-1] if attribute in dataset.attrs else []
    found = []
    for name in text_of(dataset, attribute).split():
        paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))
        found += [path.lstrip("/") for path in paths if path.lstrip("/") in datasets][:1]
    return found


def _is_netcdf(dataset: Any) -> bool:
    """Whether NetCDF's library wrote it. Before version 4.4 that marked only the dimensions."""
    if any(mark in dataset.file.attrs for mark in ("_NCProperties", "_nc3_strict")):
        return True
    scales = (_dimension_scale(dataset, axis) for axis in range(dataset.ndim))
    return any(
        "_Netcdf4Dimid" in item.attrs or is_bare_dimension(item)
        for item in (dataset, *scales)
        if item is not None
    )


def _default_fill(dataset: Any) -> Any:
    default = _DEFAULT_FILLS.get(dataset.dtype.str[1:])
    return None if "_FillValue" in dataset.attrs or not _is_netcdf(dataset) else default


def _numbers_in(dataset: Any, attribute: str) -> list[Any]:
    """The numbers in an attribute, which may be absent or hold text."""
    values = np.ravel(dataset.attrs.get(attribute, []))
    return list(values) if values.dtype.kind in "iuf" else []


def _limits(dataset: Any, attribute: str) -> list[Any]:
    """The limits in an attribute, in the stored type.

    None are returned if that type cannot hold them, since they are then meant for scaled values.
    """
    limits = np.array(_numbers_in(dataset, attribute))
    if dataset.dtype.kind not in "iuf":
        return []
    with np.errstate(invalid="ignore", over="ignore"):
        cast = limits.astype(dataset.dtype)
    return list(cast) if np.array_equal(cast, limits) else []
