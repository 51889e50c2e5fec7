"""The fields of a SigMF description that place its samples, checked against the official schema.

Other fields are not checked, since a fault in them does not change what is read.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.raw import sample_type
from jaxmatch.readers.request import Request


class Capture(NamedTuple):
    """A stretch of samples, which lasts until the next one.

    Attributes:
        start: The index of its first sample.
        header_bytes: How many bytes before that sample are not samples.
        lost: How many samples were lost before it. Negative if the recorder's count went back.
        time: Of its first sample, in nanoseconds since 1970 UTC, if that is stated.
    """

    start: int
    header_bytes: int = 0
    lost: int = 0
    time: int | None = None


class Description(NamedTuple):
    """One recording.

    Attributes:
        stored: The `sample_type` of its values.
        channels: How many are interleaved.
        sample_rate: Samples a second, if that is stated.
        offset: The index of the dataset's first sample.
        trailing_bytes: How many bytes at the dataset's end are not samples.
        captures: At least one, in order.
        annotated_end: The index at which its last annotation ends.
    """

    stored: np.dtype
    channels: int
    sample_rate: float | None
    offset: int
    trailing_bytes: int
    captures: list[Capture]
    annotated_end: int


def described(fields: dict[str, Any], request: Request) -> Description:
    """From a `.sigmf-meta` file's JSON. A bad rate or time gives a warning, not an error."""
    require("sigmf", "radio")
    global_fields = fields["global"]
    return Description(
        _stored_type(global_fields.get("core:datatype")),
        _whole_number(global_fields, "core:num_channels", 1),
        _rate(global_fields.get("core:sample_rate"), request),
        _whole_number(global_fields, "core:offset", 0),
        _whole_number(global_fields, "core:trailing_bytes", 0),
        _captures(fields.get("captures"), request),
        _annotated_end(fields.get("annotations")),
    )


def _stored_type(name: Any) -> np.dtype:
    with contextlib.suppress(ValueError):
        # Some recorders write cs16 for ci16.
        if isinstance(name, str) and _validator("core:datatype").is_valid(name.replace("s", "i")):
            return sample_type(name)
    raise InputError(f"its core:datatype must be a SigMF type such as cf32_le, not {name!r}")


def _rate(rate: Any, request: Request) -> float | None:
    if _validator("core:sample_rate").is_valid(rate) and math.isfinite(rate):
        return float(rate)
    if rate:
        request.warn(f"its core:sample_rate of {rate!r} is not a rate, so it is read without one")
    return None


def _captures(listed: Any, request: Request) -> list[Capture]:
    listed = listed or [{}]
    if not (isinstance(listed, list) and all(isinstance(fields, dict) for fields in listed)):
        raise InputError("its SigMF captures must be a list of objects")
    captures, lead = list[Capture](), 0
    for fields in listed:
        start = _whole_number(fields, "core:sample_start", 0)
        # How far the recorder's count is ahead of the file's. With no count, nothing more is lost.
        before, lead = lead, _whole_number(fields, "core:global_index", start + lead) - start
        header_bytes = _whole_number(fields, "core:header_bytes", 0)
        time = _time(fields.get("core:datetime"), request)
        captures.append(Capture(start, header_bytes, lead - before if captures else 0, time))
    in_order = sorted(captures, key=lambda capture: capture.start)
    if captures != in_order and any(c.header_bytes or c.lost for c in captures):
        raise InputError("its SigMF captures must be in order of core:sample_start")
    return in_order


def _time(text: Any, request: Request) -> int | None:
    if not text:
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if isinstance(text, str):
            time = np.datetime64(text.removesuffix("Z").removesuffix("+00:00"), "ns")
            if not np.isnat(time):
                return int(time.astype(np.int64))
    request.warn(f"its core:datetime of {text!r} is not a time, and is passed over")
    return None


def _annotated_end(annotations: Any) -> int:
    with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError, OverflowError):
        return int(max(a["core:sample_start"] + a.get("core:sample_count", 0) for a in annotations))
    return 0


def _whole_number(fields: dict[str, Any], name: str, default: int) -> int:
    if (value := fields.get(name)) is None:
        return default
    if fault := next(_validator(name).iter_errors(value), None):
        raise InputError(f"its {name} is not as SigMF requires: {fault.message}")
    return int(value)


@functools.cache
def _validator(name: str) -> Any:
    """For one field of the global object or of a capture. jsonschema comes with sigmf."""
    sections = require("sigmf.schema", "radio").get_schema()["properties"]
    rules = sections["global"]["properties"] | sections["captures"]["items"]["properties"]
    return require("jsonschema", "radio").Draft202012Validator(rules[name])
