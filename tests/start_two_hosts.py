"""Start both processes of `two_hosts.py`, and print their reports as JSON. It imports no JAX.

`test_sharding.py` runs this in new network and host-name namespaces, with the job as its argument.
"""

import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

SCRIPT = Path(__file__).with_name("two_hosts.py")
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def main(job):
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    commands = [[sys.executable, SCRIPT, job, number] for number in "01"]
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
    main(sys.argv[1])
