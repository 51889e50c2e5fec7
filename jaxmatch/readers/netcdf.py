"""Apply NetCDF's attributes and the CF conventions to an h5py dataset's values and times.

A stored number stands for `stored * scale_factor + add_offset`. It is a gap, read as NaN, if it is
a fill value or lies outside the valid range. The times along an axis are in another dataset, the
time coordinate, as counts of a unit such as "hours since 2000-01-01".
"""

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
    "i2": -32_767,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 65_535,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
"""What NetCDF leaves in cells never written. Bytes may need all 256 values, so none is a gap."""

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_TIME_UNITS = re.compile(r"\s*([a-z]+)\s+since\s+(\S.*)", re.IGNORECASE)
_DURATION_UNITS = re.compile(r"((nano|micro|milli)?second|minute|hour|day)s?|m?s|secs?")
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_MAX_TIMES_READ = 4096
"""Times read from a coordinate, evenly spread. Enough to show an uneven clock, yet quick."""


@dataclasses.dataclass(frozen=True)
class Packing:
    """How stored numbers become values, as the netCDF4 library has it.

    Attributes:
        unsigned: The type that signed integers stand for, if they do.
        gaps: The stored numbers that mark a gap.
        default_gap: NetCDF's default fill value, where that marks a gap too; else None.
        valid_min: The least valid stored number, or None.
        valid_max: The greatest valid stored number, or None.
        scale: Multiplies the stored numbers.
        offset: Is added after that.
    """

    unsigned: np.dtype | None
    gaps: tuple[Any, ...]
    default_gap: Any
    valid_min: Any
    valid_max: Any
    scale: float
    offset: float

    @classmethod
    def of(cls, dataset: Any) -> "Packing":
        """Read the packing from a dataset's attributes."""
        dtype = dataset.dtype.newbyteorder("=")
        is_unsigned = dtype.kind == "i" and text_of(dataset, "_Unsigned").lower() == "true"
        unsigned = np.dtype(f"u{dtype.itemsize}") if is_unsigned else None

        def as_meant(number: Any) -> Any:
            """Return a stored number as unsigned, if `_Unsigned` says that it is."""
            return int(number) + 256**dtype.itemsize if is_unsigned and number < 0 else number

        gaps = [*_numbers_in(dataset, "_FillValue"), *_numbers_in(dataset, "missing_value")]
        if dtype.kind == "f" and float(dataset.fillvalue) == _DEFAULT_FILLS["f8"]:
            gaps.append(dataset.fillvalue)
        limits = _limits(dataset, "valid_range")
        if len(limits) != 2:
            limits = [_first(_limits(dataset, name), None) for name in ("valid_min", "valid_max")]
        valid_min, valid_max = (None if limit is None else as_meant(limit) for limit in limits)
        default_fill = _default_fill(dataset)
        return cls(
            unsigned=unsigned,
            gaps=tuple(map(as_meant, gaps)),
            default_gap=None if default_fill is None else as_meant(default_fill),
            valid_min=valid_min,
            valid_max=valid_max,
            scale=float(_first(_numbers_in(dataset, "scale_factor"), 1)),
            offset=float(_first(_numbers_in(dataset, "add_offset"), 0)),
        )

    def as_stated_by_fills(self) -> "Packing":
        """Return a copy with only the scaling, and the fill and missing values that are stated."""
        return dataclasses.replace(
            self, unsigned=None, default_gap=None, valid_min=None, valid_max=None
        )

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """Return the values of stored numbers: floats with NaN, if there can be gaps or scaling."""
        values = stored.astype(self.unsigned or stored.dtype.newbyteorder("="), copy=False)
        marks = list(self.gaps)
        if self.default_gap is not None:
            marks.append(self.default_gap)
        is_scaled = (self.scale, self.offset) != (1, 0)
        if not (marks or is_scaled) and self.valid_min is None and self.valid_max is None:
            return values
        is_gap = np.zeros(values.shape, bool)
        for mark in marks:
            # An attribute may be of a wider type than the samples that it marks.
            with np.errstate(over="ignore"):
                is_gap |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else mark)
        if self.valid_min is not None:
            is_gap |= values < self.valid_min
        if self.valid_max is not None:
            is_gap |= values > self.valid_max
        values = values.astype(np.result_type(values, np.float64 if is_scaled else np.float32))
        values[is_gap] = np.nan
        return values * self.scale + self.offset if is_scaled else values


def text_of(item: Any, attribute: str) -> str:
    """Return the text in an attribute, or "" if it is absent or holds something else."""
    values = np.ravel(item.attrs.get(attribute, []))
    first = values[0] if values.size == 1 else None
    text = first.decode(errors="replace") if isinstance(first, bytes) else first
    return text.strip("\0 ") if isinstance(text, str) else ""


def is_bare_dimension(dataset: Any) -> bool:
    """Return whether a dataset only stands for a dimension, and holds no values."""
    return _BARE_DIMENSION in text_of(dataset, "NAME")


def coordinates(datasets: Mapping[str, Any]) -> set[str]:
    """Return the paths of the datasets that only describe others: coordinates, times and bounds."""
    found = set()
    for path, dataset in datasets.items():
        if dataset.is_scale or _TIME_UNITS.match(text_of(dataset, "units")):
            found.add(path)
        for attribute in ("bounds", "climatology", "coordinates"):
            found.update(_named_in(dataset, attribute, datasets))
    return found


def full_length(dataset: Any, axis: int, datasets: Iterable[Any]) -> int:
    """Return the length of an axis. On an unlimited dimension, that is the longest variable's."""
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
    """Return the dataset that holds the times along an axis, or None.

    The axis's own dimension is tried first, then the datasets that the `coordinates` attribute
    names, and then all datasets. In the last two cases exactly one must fit.
    """
    scale = _dimension_scale(dataset, axis)
    length = dataset.shape[axis]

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
    """Return a time coordinate's rate in Hz, and its start in nanoseconds since 1970.

    Both are None unless the times are evenly spaced. The start is also None if it is not a real
    instant, or if the times do not fit in int64.
    """
    packing = Packing.of(times)
    if len(times) < 2 or (units := _units(times)) is None:
        return None, None
    step = -(-len(times) // _MAX_TIMES_READ)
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
    # The start is rounded as far as the precision of the stored times leaves it uncertain.
    spacing = abs(float(np.spacing(stored[0]))) * unit if stored.dtype.kind == "f" else 0
    error = max(spacing, rates.rounding_of_times(rate, scatter))
    start = rates.round_time(origin + round(Fraction(counts[0]) * unit), error)
    fits_int64 = -(2**63) < start < 2**63 - elapsed[-1] * 1e9
    return rate, (start if fits_int64 else None)


def _units(times: Any) -> tuple[int, int | None] | None:
    """Return a time coordinate's unit, and its origin since 1970, both in nanoseconds.

    The origin is None for a plain duration, or in a climate model's calendar. The whole result is
    None if the units cannot be parsed.
    """
    cftime = require("cftime", "hdf5")
    units = text_of(times, "units")
    dated = _TIME_UNITS.match(units)
    name, reference = (dated[1].lower(), dated[2]) if dated else (units, "1970-01-01")
    calendar = text_of(times, "calendar").lower() or "standard"
    # cftime stops at microseconds.
    is_nanoseconds = name in ("nanoseconds", "nanosecond", "ns")
    units = f"{'microseconds' if is_nanoseconds else name} since {reference}"
    try:
        with warnings.catch_warnings(action="ignore"):  # That CF does not define years before 1.
            dates = cftime.num2date([0, 1], units, calendar)
            zero, one = map(int, cftime.date2num(dates, "microseconds since 1970-01-01", calendar))
    except (ValueError, TypeError, OverflowError):
        return None
    unit = one - zero if is_nanoseconds else (one - zero) * 1000
    is_real = dated and calendar in _REAL_CALENDARS
    return unit, (zero * 1000 if is_real else None)


def _dimension_scale(dataset: Any, axis: int) -> Any:
    """Return the dataset that stands for an axis's dimension, or None."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return None
    try:
        return next(iter(dataset.dims[axis].values()), None)
    except (RuntimeError, OSError, KeyError, ValueError):  # Copying a dataset leaves it dangling.
        return None


def _named_in(dataset: Any, attribute: str, datasets: Mapping[str, Any]) -> list[str]:
    """Return the paths of the datasets that an attribute lists, each from the nearest group."""
    groups = dataset.name.split("/")[1:-1] if attribute in dataset.attrs else []
    found = []
    for name in text_of(dataset, attribute).split():
        paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))
        found += [path.lstrip("/") for path in paths if path.lstrip("/") in datasets][:1]
    return found


def _is_netcdf(dataset: Any) -> bool:
    """Return whether NetCDF's library wrote a dataset. Before 4.4 it marked only dimensions."""
    if any(mark in dataset.file.attrs for mark in ("_NCProperties", "_nc3_strict")):
        return True
    scales = (_dimension_scale(dataset, axis) for axis in range(dataset.ndim))
    return any(
        "_Netcdf4Dimid" in item.attrs or is_bare_dimension(item)
        for item in (dataset, *scales)
        if item is not None
    )


def _default_fill(dataset: Any) -> Any:
    """Return NetCDF's default fill value for a dataset, or None if that does not apply to it."""
    default = _DEFAULT_FILLS.get(dataset.dtype.str[1:])
    return None if "_FillValue" in dataset.attrs or not _is_netcdf(dataset) else default


def _first(values: list[Any], default: Any) -> Any:
    return values[0] if values else default


def _numbers_in(dataset: Any, attribute: str) -> list[Any]:
    """Return the numbers in an attribute, or none if it is absent or holds text."""
    values = np.ravel(dataset.attrs.get(attribute, []))
    return list(values) if values.dtype.kind in "iuf" else []


def _limits(dataset: Any, attribute: str) -> list[Any]:
    """Return the limits in an attribute, in the stored type.

    None are returned if that type cannot hold them, since they are then meant for scaled values.
    """
    limits = np.array(_numbers_in(dataset, attribute))
    if dataset.dtype.kind not in "iuf":
        return []
    with np.errstate(invalid="ignore", over="ignore"):
        cast = limits.astype(dataset.dtype)
    return list(cast) if np.array_equal(cast, limits) else []
