"""Freeze an index of one record into a pytree, which `locate` can search inside `jit`.

The leaves are the packed sketch and the record's data. Everything else is static, in a
`FrozenForm`.
"""

import dataclasses
import json
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmatch import forks
from jaxmatch.backend import arrays
from jaxmatch.backend.devices import Devices
from jaxmatch.backend.runner import Runner
from jaxmatch.core.plan import Plan
from jaxmatch.data.sources import on_device
from jaxmatch.engine.candidates import compiling
from jaxmatch.engine.candidates.block_search import Decoding
from jaxmatch.engine.scope import Scope
from jaxmatch.engine.view import IndexView
from jaxmatch.errors import InputError
from jaxmatch.frontends.base import Unchanged
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry, misread_files
from jaxmatch.kinds import kind_named
from jaxmatch.kinds.encoder import Encoder

_MAX_SAMPLES = 2**31 - 1
"""The most samples in a frozen record, summed over its channels. Positions in a trace are int32."""


class FrozenForm(NamedTuple):
    """The static part of a `Frozen`. Indexes with equal forms share a compiled `locate`.

    The fields are serialised by position, so keep their order.

    Attributes:
        decoding: The plan, and the decoder's other static arguments.
        encoder: What turns the record, and a query, into values of the stream.
        threshold: The mismatch rate or the minimum score.
        query_length: The length that the sketch was planned for. A shorter query's status is NOISY.
        length: The record's length, in samples.
        origin: Where the record begins in the first block, in values of the stream.
        blocks: How many blocks of the sketch are not padding.
        dead_channels: A bit for each channel that has a dropout: a stretch where a match could be
            too faint for the sketch to see.
        mesh: What the leaves are sharded over, if anything.
    """

    decoding: Decoding
    encoder: Encoder
    threshold: float
    query_length: int
    length: int
    origin: int
    blocks: int
    dead_channels: int
    mesh: Mesh | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen:
    """An index of one record, as a pytree to pass to `locate`. Made by `Index.freeze`.

    Pass it into `jit` as an argument: closed over, its arrays would be compiled into the program.

    Attributes:
        sketch: int8 `(blocks, bytes)`.
        data: The record's samples, `(n,)` or `(n, channels)`. Under a mesh both are sharded along
            their first axis, and padded to divide evenly.

    Example:
        >>> import jax, jaxmatch as jm, numpy as np
        >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
        >>> frozen = jm.Index.build(data, "10k", 0.1).freeze()
        >>> len(jax.tree.leaves(frozen)), frozen.data.shape
        (2, (1000000,))
    """

    sketch: jax.Array
    data: jax.Array
    _form: FrozenForm = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        form = self._form
        sizes = f"length={form.length}, query_length={form.query_length}"
        return f"Frozen(kind={form.encoder.kind.name!r}, {sizes})"


def freeze(segments: list[Segment], settings: Settings, devices: Devices) -> Frozen:
    """Return the index of these segments as a `Frozen`, with its leaves on the devices."""
    kind = segments[0].encoder.kind
    if not isinstance(kind.front_end, Unchanged):
        raise InputError(
            f"freeze takes an index of symbols, a signal or vectors, not of {kind.name}"
        )
    forks.check_jax_can_run()
    segment, number = _only_record(segments, devices)
    encoder = segment.encoder
    entry = segment.stream.entries[number]
    blocks = Scope().blocks(segment)  # Leaves out blocks that hold only removed records.
    data = on_device(entry.data, Runner(devices.device), encoder.metric.suits_device)
    if data is None or devices.is_sharded:
        data = encoder.metric.frozen_data(entry.data, settings.query_length)
    packed = np.asarray(segment.rows[int(blocks[0]) : int(blocks[-1]) + 1])

    decoding = compiling.decoding(segment, devices.platform)
    blocks_per_device = devices.longest_share(len(packed))
    # Where no sketch could keep the miss rate, the decoder must still judge by the one asked for.
    miss_rate = settings.miss_rate if settings.sample_gain is None else decoding.plan.miss_rate
    decoding = decoding._replace(
        plan=dataclasses.replace(decoding.plan, miss_rate=miss_rate),
        # The sketch is padded to whole groups, so a small one gets a small group.
        group=min(decoding.group, blocks_per_device + blocks_per_device % 2),
    )
    channel_bits = np.array([0, *(dropout.channels for dropout in entry.dropouts)], np.uint64)
    mesh = devices.given_mesh
    form = FrozenForm(
        decoding=decoding,
        encoder=encoder,
        threshold=settings.threshold,
        query_length=settings.query_length,
        length=entry.length,
        origin=int(segment.stream.starts[number]) - int(blocks[0]) * segment.layout.hop,
        blocks=len(packed),
        dead_channels=int(np.bitwise_or.reduce(channel_bits)),
        mesh=mesh,
    )

    device_count = mesh.size if mesh else 1
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names)) if mesh else None
    packed = arrays.padded(packed, 0, -len(packed) % (decoding.group * device_count))
    data = arrays.padded(data, 0, -len(data) % device_count)
    sketch, data = jax.device_put((packed, data), sharding)
    return Frozen(sketch, data, form)


def _only_record(segments: list[Segment], devices: Devices) -> tuple[Segment, int]:
    """Return the segment of an index's only record, and the record's number in it.

    Raises InputError if the index cannot be frozen.
    """
    places = [(part, number) for part in segments for number in part.stream.live_numbers]
    if len(places) != 1:
        raise InputError(
            f"freeze takes an index of one record, and this has {len(places):,}; join them into "
            "one array, or index each by itself"
        )
    if devices.hosts > 1:
        raise InputError("freeze takes an index on one host, and this one's mesh spans several")
    segment, number = places[0]
    entry: Entry = segment.stream.entries[number]
    if (size := segment.encoder.stream_length(entry.length, None)) > _MAX_SAMPLES or not size:
        raise InputError(
            f"freeze takes from 1 to under 2^31 samples, since positions are int32, not {size:,}"
        )
    if not IndexView(segments, devices, Scope(), verify=True).verified:
        raise InputError(
            "freeze needs the record's data, which is not at hand: give it to Index.load as data="
        )
    if misread := misread_files(segment.stream.files):
        raise InputError(f"freeze needs an index that has its file right: {misread}")
    return segment, number


def _form_as_bytes(static: tuple[FrozenForm]) -> bytes:
    """Serialise the static part of a `Frozen` as JSON, for `jax.export`."""
    (form,) = static
    if form.mesh is not None:
        raise InputError("a Frozen on a mesh cannot be serialised: freeze an index that has none")
    decoding = form.decoding.plan.to_json(), *form.decoding[1:]
    encoder = form.encoder.kind.name, form.encoder.stored()
    return json.dumps([decoding, encoder, *form[2:]]).encode()


def _form_from_bytes(text: bytes) -> tuple[FrozenForm]:
    """Invert `_form_as_bytes`."""
    (plan, *decoding), (kind, fields), *rest = json.loads(text)
    encoder = Encoder.from_stored(kind_named(kind), fields)
    return (FrozenForm(Decoding(Plan.from_json(plan), *decoding), encoder, *rest),)


jax.export.register_pytree_node_serialization(
    Frozen,
    serialized_name="jaxmatch.Frozen",
    serialize_auxdata=_form_as_bytes,
    deserialize_auxdata=_form_from_bytes,
    from_children=lambda static, leaves: Frozen(*leaves, *static),
)
