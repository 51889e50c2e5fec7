"""Share an index's blocks between devices. On a CPU the devices are virtual.

    python examples/sharded_search.py --cpu_devices 4

On a cluster, call `jax.distributed.initialize()` first and run the same code on every host.
"""

import jax
import numpy as np
from absl import app, flags, logging

import jaxmatch as jm

CPU_DEVICES = flags.DEFINE_integer("cpu_devices", 4, "Virtual CPU devices.", lower_bound=1)
LENGTH = flags.DEFINE_integer("length", 2**29, "Bytes of data.", lower_bound=10**6)
QUERY_LENGTH = flags.DEFINE_integer("query_length", 50_000, "Bytes.", lower_bound=1000)


def main(_):
    logging.set_verbosity(logging.WARNING)
    jax.config.update("jax_num_cpu_devices", CPU_DEVICES.value)
    rng, size = np.random.default_rng(0), QUERY_LENGTH.value
    data, query = (rng.integers(0, 256, count, np.uint8) for count in (LENGTH.value, size))
    planted = np.linspace(0, len(data) - size, 6).astype(int)
    for start in planted:
        data[start : start + size] = query ^ (rng.random(size) < 0.08)
    print(f"planted at {planted.tolist()}")

    mesh = jax.make_mesh((jax.device_count(),), ("blocks",))
    for name, where in ((f"{mesh.size} devices", mesh), ("1 device", None)):
        hits = jm.Index.build(data, size, mismatch_rate=0.1, mesh=where).search(query)
        print(f"{name}: found {hits.positions.tolist()}, complete: {hits.complete}")


if __name__ == "__main__":
    app.run(main)
