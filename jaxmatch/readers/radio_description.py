"""Parse the fields of a SigMF description (a `.sigmf-meta` file) that locate and time its samples.

They are checked against the official schema. Other fields are not checked, since a fault in them
does not change what is read. The "dataset" is the file that holds the samples.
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
    """What a description says of one recording.

    Attributes:
        stored: The dtype of its values in the dataset, as `raw.sample_type` gives it.
        channels: The number of interleaved channels.
        sample_rate: Samples per second, if that is stated.
        offset: The index of the dataset's first sample.
        trailing_bytes: How many bytes at the dataset's end are not samples.
        captures: Its captures, in order. There is at least one.
        annotated_end: The sample index at which its last annotation ends, or 0.
    """

    stored: np.dtype
    channels: int
    sample_rate: float | None
    offset: int
    trailing_bytes: int
    captures: list[Capture]
    annotated_end: int


def parse_description(fields: dict[str, Any], request: Request) -> Description:
    """Parse the JSON of a `.sigmf-meta` file. A bad rate or time gives a warning, not an error."""
    require("sigmf", "radio")
    global_fields = fields["global"]
    return Description(
        stored=_stored_type(global_fields.get("core:datatype")),
        channels=_whole_number(global_fields, "core:num_channels", 1),
        sample_rate=_sample_rate(global_fields.get("core:sample_rate"), request),
        offset=_whole_number(global_fields, "core:offset", 0),
        trailing_bytes=_whole_number(global_fields, "core:trailing_bytes", 0),
        captures=_captures(fields.get("captures"), request),
        annotated_end=_annotated_end(fields.get("annotations")),
    )


def _stored_type(name: Any) -> np.dtype:
    """Return the dtype that `core:datatype` names, or raise `InputError`."""
    with contextlib.suppress(ValueError):
        # Some recorders write cs16 for ci16.
        if isinstance(name, str) and _validator("core:datatype").is_valid(name.replace("s", "i")):
            return sample_type(name)
    raise InputError(f"its core:datatype must be a SigMF type such as cf32_le, not {name!r}")


def _sample_rate(rate: Any, request: Request) -> float | None:
    """Return `core:sample_rate` as a float, or None if it is absent or bad. Warn of a bad one."""
    if _validator("core:sample_rate").is_valid(rate) and math.isfinite(rate):
        return float(rate)
    if rate:
        request.warn(f"its core:sample_rate of {rate!r} is not a rate, so it is read without one")
    return None


def _captures(listed: Any, request: Request) -> list[Capture]:
    """Parse the JSON list of captures, and sort it by start. A missing list gives one capture."""
    listed = listed or [{}]
    if not (isinstance(listed, list) and all(isinstance(fields, dict) for fields in listed)):
        raise InputError("its SigMF captures must be a list of objects")
    captures: list[Capture] = []
    # core:global_index counts the samples that the recorder took, and core:sample_start those that
    # it stored. The first count's lead over the second therefore grows by each loss.
    previous_lead = 0
    for fields in listed:
        start = _whole_number(fields, "core:sample_start", 0)
        lead = _whole_number(fields, "core:global_index", default=start + previous_lead) - start
        lost = lead - previous_lead if captures else 0
        previous_lead = lead
        header_bytes = _whole_number(fields, "core:header_bytes", 0)
        time = _parse_time(fields.get("core:datetime"), request)
        captures.append(Capture(start, header_bytes, lost, time))
    in_order = sorted(captures, key=lambda capture: capture.start)
    if captures != in_order and any(capture.header_bytes or capture.lost for capture in captures):
        raise InputError("its SigMF captures must be in order of core:sample_start")
    return in_order


def _parse_time(text: Any, request: Request) -> int | None:
    """Return `core:datetime` in nanoseconds since 1970 UTC, or None. Warn of a bad one."""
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
    """Return the sample index at which the last annotation ends, or 0 if none or malformed."""
    with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError, OverflowError):
        return int(max(a["core:sample_start"] + a.get("core:sample_count", 0) for a in annotations))
    return 0


def _whole_number(fields: dict[str, Any], name: str, default: int) -> int:
    """Return an integer field, or `default` if it is absent. Raise if it breaks the schema."""
    if (value := fields.get(name)) is None:
        return default
    if fault := next(_validator(name).iter_errors(value), None):
        raise InputError(f"its {name} is not as SigMF requires: {fault.message}")
    return int(value)


@functools.cache
def _validator(name: str) -> Any:
    """Return a validator for one field of the global object or of a capture.

    jsonschema needs no extra of its own, since sigmf depends on it.
    """
    sections = require("sigmf.schema", "radio").get_schema()["properties"]
    rules = sections["global"]["properties"] | sections["captures"]["items"]["properties"]
    return require("jsonschema", "radio").Draft202012Validator(rules[name])
