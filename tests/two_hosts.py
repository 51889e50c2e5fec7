"""Two `jax.distributed` processes work together; then the second dies, and the first goes on.

`start_two_hosts.py` runs this twice. The arguments are the job ("searching", or "saving" into the
current folder) and the process's number.
"""

import gc
import json
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from oracles import QUERY_LENGTH, RATE, plant

import jaxmatch as jm
from jaxmatch.storage import parts, sketches

ADDRESS = "127.0.0.1:29500"


class Watched:
    """Data that notes the range that has been read."""

    def __init__(self, values):
        self.values, self.dtype, self.ends = values, values.dtype, []

    def __len__(self):
        return len(self.values)

    def __getitem__(self, span):
        self.ends += [span.start, span.stop]
        return self.values[span]


def planted():
    """Five blocks of data, and a query that has five copies there."""
    hop, rng = 2**18 - 2 * QUERY_LENGTH, np.random.default_rng(0)
    values, query = (rng.integers(0, 256, n, np.uint8) for n in (5 * hop, 3 * QUERY_LENGTH))
    return plant(values, query, [0, hop - 9, 3 * hop - 5000, 4 * hop, 5 * hop - len(query)]), query


def places(hits):
    return [[hit.record, hit.position] for hit in hits]


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def host(job, number):
    gc.set_threshold(200_000)  # Tracing makes many objects and little garbage.
    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=6,
        shutdown_timeout_seconds=3,
    )
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("hosts",))
    {"searching": searching, "saving": saving}[job](number, mesh, *planted())


def searching(number, mesh, values, query):
    data = Watched(values)
    sharded = jm.Index.build(data, QUERY_LENGTH, RATE, mesh=mesh)
    report = {"read": [min(data.ends), max(data.ends)]}
    for name, index in (
        ("sharded", sharded),
        ("single", jm.Index.build(values, QUERY_LENGTH, RATE)),
    ):
        answers = [index.search(query), index.search(query, verify=False), index.search(query[:99])]
        report[name] = [[(hit.position, hit.mismatches) for hit in hits] for hits in answers]
    sharded.search(query)  # Both hosts are here before one of them dies.
    print(json.dumps(report), flush=True)
    if number == 1:
        die()
    print(json.dumps({"complete": sharded.search(query).complete}), flush=True)


def saving(number, mesh, values, query):
    index = jm.Index.build(values, QUERY_LENGTH, RATE, name="a", mesh=mesh)
    index.save("built")
    report = {}
    for name in ("built", "alone"):
        with mock.patch.object(parts, "_digest", wraps=parts._digest) as digest:
            loaded = jm.Index.load(name, mesh=mesh)
        checked = [call.args for call in digest.call_args_list if call.args[0].suffix == ".npy"]
        share = sum(min(count, path.stat().st_size - start) for path, start, count in checked)
        report[name] = {"hits": places(loaded.search(query)), "share": share / index.nbytes}

    index.save("changed")
    index.add(Path("copy"))
    index.add(values[: len(query)], "short")  # It has too few blocks for each host to have one.
    index.remove("a")
    index.save("changed")
    report["changed"] = places(jm.Index.load("changed", mesh=mesh).search(query))
    index.compact()
    index.save("changed")
    try:
        index.save("alone")
    except FileExistsError as error:
        report["refusal"] = str(error)
    print(json.dumps(report), flush=True)

    if number == 1:
        sketches.write = lambda file, rows: (file.write(b"half"), file.flush(), die())
    index.save("built")


if __name__ == "__main__":
    host(sys.argv[1], int(sys.argv[2]))
