"""An index as a pytree, for `locate`."""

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

_MOST_SAMPLES = 2**31 - 1
"""Over all channels, since positions in the stream are int32."""


class FrozenForm(NamedTuple):
    """All that `locate` needs but arrays. It is static, and the same for data of a like sort.

    Attributes:
        decoding: The plan, and the decoder's other static arguments.
        encoder: The record's.
        threshold: The mismatch rate or the minimum score.
        query_length: A shorter query cannot be vouched for.
        length: The record's samples.
        origin: Where the record begins in the first block.
        blocks: The rows of the sketch that are not padding.
        dead_channels: A bit for each channel that has a dropout.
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
    """The index of these segments, on their devices."""
    kind = segments[0].encoder.kind
    if not isinstance(kind.front_end, Unchanged):
        raise InputError(
            f"freeze takes an index of symbols, a signal or vectors, not of {kind.name}"
        )
    forks.check_jax_can_run()
    segment, number = _only_record(segments, devices)
    encoder, entry = segment.encoder, segment.stream.entries[number]
    blocks = Scope().blocks(segment)
    data = on_device(entry.data, Runner(devices.device), encoder.metric.suits_device)
    if data is None or devices.is_sharded:
        data = encoder.metric.frozen_data(entry.data, settings.query_length)
    rows = np.asarray(segment.rows[int(blocks[0]) : int(blocks[-1]) + 1])

    decoding, mesh = compiling.decoding(segment, devices.platform), devices.given_mesh
    share = devices.longest_share(len(rows))
    # Where no sketch could keep the miss rate, the decoder must still judge by the one asked for.
    miss_rate = settings.miss_rate if settings.sample_gain is None else decoding.plan.miss_rate
    decoding = decoding._replace(
        plan=dataclasses.replace(decoding.plan, miss_rate=miss_rate),
        group=min(decoding.group, share + share % 2),
    )
    origin = int(segment.stream.starts[number]) - int(blocks[0]) * segment.layout.hop
    dead = int(np.bitwise_or.reduce(np.array([0, *(d.channels for d in entry.dropouts)], "u8")))
    sizes = settings.query_length, entry.length, origin, len(rows)
    form = FrozenForm(decoding, encoder, settings.threshold, *sizes, dead, mesh)

    count = mesh.size if mesh else 1
    place = NamedSharding(mesh, PartitionSpec(mesh.axis_names)) if mesh else None
    rows = arrays.padded(rows, 0, -len(rows) % (decoding.group * count))
    sketch, data = jax.device_put((rows, arrays.padded(data, 0, -len(data) % count)), place)
    return Frozen(sketch, data, form)


def _only_record(segments: list[Segment], devices: Devices) -> tuple[Segment, int]:
    """The segment and the number of an index's one record. Raises ValueError if it is unfit."""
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
    if (size := segment.encoder.stream_length(entry.length, None)) > _MOST_SAMPLES or not size:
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
    (form,) = static
    if form.mesh is not None:
        raise InputError("a Frozen on a mesh cannot be serialised: freeze an index that has none")
    decoding = form.decoding.plan.to_json(), *form.decoding[1:]
    encoder = form.encoder.kind.name, form.encoder.stored()
    return json.dumps([decoding, encoder, *form[2:]]).encode()


def _form_from_bytes(text: bytes) -> tuple[FrozenForm]:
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
