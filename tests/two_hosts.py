"""Two `jax.distributed` processes work together; then the second dies, and the first goes on.

`test_sharding.py` runs this in new network and host-name namespaces, and reads its JSON. The first
argument is the job: "searching", or "saving" into the current folder.
"""

import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from oracles import QUERY_LENGTH, RATE, plant

import jaxmatch as jm
from jaxmatch.storage import parts, sketches

ADDRESS = "127.0.0.1:29500"
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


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
    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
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


def main(job):
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    commands = [[sys.executable, __file__, job, number] for number in "01"]
    hosts = [subprocess.Popen(c, stdout=subprocess.PIPE, env=environment) for c in commands]
    results = []
    try:
        for process in reversed(hosts):
            start = time.monotonic()
            lines = process.communicate(timeout=90)[0].splitlines()
            reports = [json.loads(line) for line in lines if line.startswith(b"{")]
            waited = time.monotonic() - start
            results.append(
                {"status": process.returncode, "reports": reports, "seconds_alone": waited}
            )
    finally:
        for process in hosts:
            process.kill()
    print(json.dumps(results[::-1]))


if __name__ == "__main__":
    host(sys.argv[1], int(sys.argv[2])) if sys.argv[2:] else main(sys.argv[1])
