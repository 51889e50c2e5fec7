"""Adding records to an index.

New records take an earlier segment's encoder and plan where those suit them, so nothing is compiled
again. If that is the last segment they also continue its last block; see `joining`.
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
from jaxmatch.index.planning import plan_segment, runs_of_one_sort, samples_of
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry, SourceFile
from jaxmatch.kinds import kind_named
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.notices import warn

OnPlanned = Callable[[Segment, Devices], None]

_LARGE_BLOCKS = 64
"""Blocks from which an addition gets a plan of its own, since it then repays the compiling.
benchmarks/upkeep.py times additions."""

_SLACK = 1.2
"""The factor by which a match may be weaker than planned under a shared plan, which a plan's
headroom absorbs. Higher leaves more blocks noisy, and lower compiles more plans."""

_SAMPLES_COMPARED = 4
"""About how many stretches of the new records two encoders are compared on. Each is encoded
twice."""

_BANDS = 32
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
    """The segments that add these records to an index: one for each of `runs_of_one_sort`.

    Args:
        entries: The records.
        settings: The index's settings.
        devices: Where to sketch.
        before: The index's segments, whose rows are not needed.
        share: How much of a build these records are, if more of it is to come.
        on_planned: Called with each segment once it is planned, before it is sketched.
    """
    added: list[Segment] = []
    for run in runs_of_one_sort(entries, kind_named(settings.kind)):
        added.append(_appended(run, settings, devices, [*before, *added], share, on_planned))
    return added


def _appended(
    entries: list[Entry],
    settings: Settings,
    devices: Devices,
    before: Sequence[Segment],
    share: float,
    on_planned: OnPlanned | None,
) -> Segment:
    """One sketched segment, under the plan of the latest segment that suits it, or its own."""
    segment = fresh = plan_segment(entries, settings, devices, share)
    check_channels(fresh.encoder.metric.channels, before)
    models = list({(part.encoder, part.plan): part for part in before}.values())
    models = [*before[-1:], *(model for model in reversed(models) if model is not before[-1])]
    # Each host judges by its own samples, so all take the first one's choice.
    fitting = (
        number
        for number, model in enumerate(models)
        if _can_share_plan(model, fresh, settings.query_length, devices)
    )
    if models and (choice := devices.gather(next(fitting, None))[0]) is not None:
        segment = _under_plan_of(models[choice], fresh, choice == 0, devices)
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
    _take_digests(segment.stream.files, devices)
    return segment


def check_channels(channels: int, segments: Sequence[Segment]) -> None:
    """Raise unless these segments have `channels` channels, since no query could suit both."""
    for segment in segments[:1]:
        if channels != segment.encoder.metric.channels:
            counts = f"{segment.encoder.metric.channels}, not {channels}"
            raise InputError(f"an index's records must have as many channels each: {counts}")


def _can_share_plan(model: Segment, fresh: Segment, query_length: int, devices: Devices) -> bool:
    """Whether `model`'s encoder and plan do about as well as those fitted to the new records."""
    old, new, entries = model.encoder, fresh.encoder, fresh.stream.entries
    if not (old.suits(entries) and old.metric.is_like(new.metric)):
        return False
    if len(fresh.stream) < fresh.plan.query_length:
        return True  # Too short to hold a match, or to judge by.
    if fresh.layout.blocks >= _LARGE_BLOCKS and model.plan != fresh.plan:
        return False
    if model.plan.min_score > _SLACK * fresh.plan.min_score:
        return False
    # A narrower band may lack the sound, and a much wider one drowns it.
    rate = entries[0].sample_rate
    if not 1 <= new.samples_per_step(rate) / old.samples_per_step(rate) <= 2:
        return False
    if old == new:
        return True
    samples = list(samples_of(entries, new.kind, query_length, devices))
    samples = samples[:: max(len(samples) // _SAMPLES_COMPARED, 1)]
    kept, best = (sum(_whiteness(encoder, part) for part in samples) for encoder in (old, new))
    # A plan that is sized for weaker matches makes up for a stream that is less white.
    return kept * _SLACK >= best * model.plan.min_score / fresh.plan.min_score


def _whiteness(encoder: Encoder, sample: Entry) -> float:
    """About the share of a match's height that survives encoding: 1 if white, 0 if constant."""
    length = encoder.stream_length(sample.length, sample.sample_rate)
    if length < _BANDS:
        return 0.0
    stream = encoder.metric.flatten(encoder.stream(sample, 0, length))[: length // _BANDS * _BANDS]
    frames = (stream - stream.mean()).reshape(-1, _BANDS)
    bands = np.square(np.abs(np.fft.fft(frames, norm="ortho"))).mean(axis=0)
    power = np.square(np.abs(stream), dtype=float).mean()
    return float(np.sqrt(bands.mean() ** 3 / (np.square(bands).mean() * power or 1)))


def _under_plan_of(model: Segment, fresh: Segment, is_last: bool, devices: Devices) -> Segment:
    """The new records under `model`'s encoder and plan, and if possible in its last block."""
    origin = joining.origin_after(model) if is_last else None
    stream = Stream(fresh.stream.entries, model.encoder.stream_length, origin or 0)
    layout = model.layout._replace(stream_length=len(stream)).open_ended()
    return dataclasses.replace(
        fresh,
        stream=stream,
        encoder=model.encoder,
        layout=layout,
        plan=model.plan,
        first_block=devices.held(layout.blocks).start,
        follows=None if origin is None else model.name,
    )


def _take_digests(files: list[SourceFile], devices: Devices) -> None:
    """Take the files' digests, so that they are known again if touched or moved."""
    if not files:
        return
    own = files[host_number(devices) :: devices.hosts]
    digests = list(threads.map_ahead(SourceFile.remember_content, own, threads.worker_count()))
    for host, found in enumerate(devices.gather(digests)):
        for file, digest in zip(files[host :: devices.hosts], found, strict=True):
            file.digest = digest
