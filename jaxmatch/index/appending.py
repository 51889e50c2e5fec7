"""Adding records to an index, as new segments.

A segment is some records, the encoder that turns them into one stream, and a sketch of that
stream's blocks. Its plan says which Fourier coefficients the sketch keeps, and each new encoder or
plan costs a compilation. So new records are first planned alone, and then take an earlier segment's
encoder and plan instead if those do about as well. If that is the last segment, they also continue
its last block; see `joining`.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.devices import Devices
from jaxmatch.core.budget import USELESS_MISS_RATE
from jaxmatch.errors import InputError
from jaxmatch.index import joining
from jaxmatch.index.build import sketch_segment
from jaxmatch.index.hosts import host_number
from jaxmatch.index.planning import plan_segment, samples_of, split_by_sort
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry, SourceFile
from jaxmatch.kinds import kind_named
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.notices import warn

OnPlanned = Callable[[Segment, Devices], None]
"""A callback for a segment that has been planned but not yet sketched."""

_MIN_BLOCKS_FOR_OWN_PLAN = 64
"""An addition of at least this many blocks keeps the plan that was made for it, since it then
repays the compiling. benchmarks/upkeep.py times additions."""

_MAX_HEIGHT_LOSS = 1.2
"""The factor by which a match may be weaker than planned under a shared plan. A plan's headroom
absorbs this much. A higher limit leaves more blocks noisy, and a lower one compiles more plans."""

_MAX_RATE_RATIO = 2
"""How many times the stream rate fitted to new records a shared encoder's may be. A much wider band
would drown their sound."""

_STRETCHES_COMPARED = 4
"""About how many stretches of the new records two encoders are compared on. Each is encoded
twice."""

_WHITENESS_BANDS = 32
"""Frequency bands in which whiteness is measured. More resolve narrower colour, but average fewer
frames each."""


def sketched(
    entries: list[Entry],
    settings: Settings,
    devices: Devices,
    before: Sequence[Segment] = (),
    share: float = 1.0,
    on_planned: OnPlanned | None = None,
) -> list[Segment]:
    """Plan and sketch these records, and return the segments that add them to an index.

    There is one segment for each stretch of records of one sort, such as real or complex.

    Args:
        entries: The records.
        settings: The index's settings.
        devices: Where to sketch.
        before: The index's segments, whose sketches are not needed.
        share: The fraction of a build that these records are, if more of it is to come.
        on_planned: Called with each segment once it is planned, before it is sketched.
    """
    added: list[Segment] = []
    for run in split_by_sort(entries, kind_named(settings.kind)):
        added.append(_new_segment(run, settings, devices, [*before, *added], share, on_planned))
    return added


def _new_segment(
    entries: list[Entry],
    settings: Settings,
    devices: Devices,
    before: Sequence[Segment],
    share: float,
    on_planned: OnPlanned | None,
) -> Segment:
    """Return one sketched segment of records of one sort. The arguments are those of `sketched`.

    It has the encoder and plan of an earlier segment if one suits, and otherwise its own.
    """
    segment = fresh = plan_segment(entries, settings, devices, share)
    check_channels(fresh.encoder.metric.channels, before)
    candidates = _one_per_plan(before)
    suitable = (
        number
        for number, earlier in enumerate(candidates)
        if _can_share_plan(earlier, fresh, settings.query_length, devices)
    )
    # Each host judges by its own samples, so all take the first host's choice.
    choice = devices.gather(next(suitable, None))[0] if candidates else None
    if choice is not None:
        segment = _under_plan_of(candidates[choice], fresh, is_last=choice == 0, devices=devices)
    elif (
        settings.sample_gain is None
        and fresh.plan.miss_rate > USELESS_MISS_RATE > settings.miss_rate
    ):
        warn(
            "query_length is too short for any sketch at this threshold, so queries near that "
            "length will be scanned densely",
        )
    if on_planned:
        on_planned(segment, devices)
    segment = sketch_segment(segment, devices)
    _record_digests(segment.stream.files, devices)
    return segment


def _one_per_plan(segments: Sequence[Segment]) -> list[Segment]:
    """Return the last segment of each distinct encoder and plan, in the order to try them.

    The index's last segment comes first, and then the others from the newest plan to the oldest.
    """
    distinct = {(segment.encoder, segment.plan): segment for segment in segments}.values()
    others = [segment for segment in reversed(distinct) if segment is not segments[-1]]
    return [*segments[-1:], *others]


def check_channels(channels: int, segments: Sequence[Segment]) -> None:
    """Raise InputError if an index's segments have another channel count than `channels`.

    No query could suit both counts. The segments agree with each other, so the first is enough.
    """
    if segments and channels != segments[0].encoder.metric.channels:
        counts = f"{segments[0].encoder.metric.channels}, not {channels}"
        raise InputError(f"an index's records must have as many channels each: {counts}")


def _can_share_plan(earlier: Segment, fresh: Segment, query_length: int, devices: Devices) -> bool:
    """Return whether `earlier`'s encoder and plan would do about as well for the new records.

    `fresh` holds the new records, with the encoder and plan that were fitted to them alone.
    """
    old, new = earlier.encoder, fresh.encoder
    entries = fresh.stream.entries
    if not (old.suits(entries) and old.metric.is_like(new.metric)):
        return False
    if len(fresh.stream) < fresh.plan.query_length:
        return True  # Too short to hold a match, or to judge by.
    if fresh.layout.blocks >= _MIN_BLOCKS_FOR_OWN_PLAN and earlier.plan != fresh.plan:
        return False
    if earlier.plan.min_score > _MAX_HEIGHT_LOSS * fresh.plan.min_score:
        return False
    # The old stream's band may lack the sound if it is narrower, and drowns it if much wider.
    rate = entries[0].sample_rate
    if not 1 <= new.samples_per_step(rate) / old.samples_per_step(rate) <= _MAX_RATE_RATIO:
        return False
    if old == new:
        return True
    stretches = list(samples_of(entries, new.kind, query_length, devices))
    stretches = stretches[:: max(len(stretches) // _STRETCHES_COMPARED, 1)]
    with_old = sum(_whiteness(old, stretch) for stretch in stretches)
    with_new = sum(_whiteness(new, stretch) for stretch in stretches)
    # A plan that is sized for weaker matches makes up for a stream that is less white.
    return with_old * _MAX_HEIGHT_LOSS >= with_new * earlier.plan.min_score / fresh.plan.min_score


def _whiteness(encoder: Encoder, stretch: Entry) -> float:
    """Return how white a stretch of data is once encoded: 1 if white, and 0 if constant.

    This is about the share of a match's height, its correlation with the query, that survives the
    encoding. With P the power in each band of the stream less its mean, it is

        sqrt(mean(P)^2 / mean(P^2) * mean(P) / total power).

    The first ratio is the flatness of the spectrum, and the second is the share of the power that
    is not a constant offset.
    """
    length = encoder.stream_length(stretch.length, stretch.sample_rate)
    if length < _WHITENESS_BANDS:
        return 0.0
    stream = encoder.metric.flatten(encoder.stream(stretch, 0, length))
    stream = stream[: length // _WHITENESS_BANDS * _WHITENESS_BANDS]
    frames = (stream - stream.mean()).reshape(-1, _WHITENESS_BANDS)
    bands = np.square(np.abs(np.fft.fft(frames, norm="ortho"))).mean(axis=0)
    power = np.square(np.abs(stream), dtype=float).mean()
    return float(np.sqrt(bands.mean() ** 3 / (np.square(bands).mean() * power or 1)))


def _under_plan_of(earlier: Segment, fresh: Segment, is_last: bool, devices: Devices) -> Segment:
    """Return `fresh`, still unsketched, with the encoder, block length and plan of `earlier`.

    If `earlier` is the index's last segment, the new stream continues its last block where it can.
    """
    origin = joining.origin_after(earlier) if is_last else None
    stream = Stream(fresh.stream.entries, earlier.encoder.stream_length, origin or 0)
    layout = earlier.layout._replace(stream_length=len(stream)).open_ended()
    return dataclasses.replace(
        fresh,
        stream=stream,
        encoder=earlier.encoder,
        layout=layout,
        plan=earlier.plan,
        first_block=devices.held(layout.blocks).start,
        follows=None if origin is None else earlier.name,
    )


def _record_digests(files: list[SourceFile], devices: Devices) -> None:
    """Hash the files and store their digests, so that they are known again if touched or moved.

    The hosts divide the files among them, and exchange the digests. All must call this together.
    """
    if not files:
        return
    own_files = files[host_number(devices) :: devices.hosts]
    digests = list(
        threads.map_ahead(SourceFile.remember_content, own_files, threads.worker_count())
    )
    for host, host_digests in enumerate(devices.gather(digests)):
        for file, digest in zip(files[host :: devices.hosts], host_digests, strict=True):
            file.digest = digest
