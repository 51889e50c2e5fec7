"""SigMF recordings. The sigmf package reads the description; the samples are read in place."""

import math
import tarfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.extras import require
from jaxmatch.readers.raw import FileArray, chosen_channels, sample_type
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.views import Interleaved


def samples_file(path: Path) -> Path:
    """The `.sigmf-data` beside a `.sigmf-meta`, as that is what must not change; else `path`."""
    samples = path.with_suffix(".sigmf-data") if path.suffix.lower() == ".sigmf-meta" else path
    return samples if samples.is_file() else path


def read_sigmf(request: Request) -> list[Track]:
    """Read a `.sigmf` archive, or a recording by either of its two files."""
    recording = _recording(request)
    captures = recording.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ValueError("it has headers among its samples: convert it to conforming SigMF")
    stored = sample_type(recording.get_global_field("core:datatype"))
    channels = recording.get_global_field("core:num_channels", 1)
    count = recording.sample_count * channels
    flat = FileArray(Path(recording.data_file), stored, recording.data_offset, count)
    data = chosen_channels(Interleaved(flat, channels) if channels > 1 else flat, request)
    rate = recording.get_global_field("core:sample_rate")
    if not (isinstance(rate, int | float) and 0 < rate < math.inf):
        return [Track(data)]
    first = recording.get_global_field("core:offset", 0)
    return [Track(data, float(rate), _start_time(captures, first, rate))]


def _recording(request: Request) -> Any:
    sigmf, path = require("sigmf", "radio"), request.path
    if path.suffix.lower() == ".sigmf-data" and not path.with_suffix(".sigmf-meta").is_file():
        raise ValueError("its .sigmf-meta is missing: put it beside the file, or state the --dtype")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            recording = sigmf.sigmffile.fromfile(str(path), skip_checksum=True)
    # The package does not validate a description before it uses it.
    except (
        *(sigmf.error.SigMFError, tarfile.TarError, EOFError, ValueError, LookupError),
        *(TypeError, AttributeError, ArithmeticError),
    ) as error:
        raise ValueError(f"not a whole SigMF recording ({error!r})") from error
    for warning in caught:
        if warning.category is UserWarning:
            request.warn(str(warning.message))
    if recording.data_file is None:
        raise ValueError("its .sigmf-data is missing: put it beside the file")
    return recording


def _start_time(captures: list[Any], first: int, rate: float) -> int | None:
    """The time of sample `first`, if the captures that state a time agree on it."""
    try:
        starts = [
            int(np.datetime64(capture["core:datetime"].removesuffix("Z"), "ns").astype(np.int64))
            - round((capture["core:sample_start"] - first) / rate * 1e9)
            for capture in captures
            if "core:datetime" in capture
        ]
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        return None
    return starts[0] if starts and max(starts) - min(starts) < 10**6 else None
