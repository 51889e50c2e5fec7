"""An index's size on disk, and whole processes beside `import jax`: python benchmarks/startup.py"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import header, row, run, timed

LENGTH, QUERY_LENGTH, REPEATS = 2**30, 100_000, 11


def main(_):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
        launch = functools.partial(
            subprocess.run, cwd=folder, env=environment, check=True, capture_output=True
        )
        bits = np.random.default_rng(0).integers(0, 2, LENGTH, np.uint8)
        bits.tofile(folder / "bits")
        bits[LENGTH // 3 :][:QUERY_LENGTH].tofile(folder / "query")
        jaxmatch = Path(sys.executable).with_name("jaxmatch")
        launch([jaxmatch, "index", "bits", "-o", "index", "--query-length", str(QUERY_LENGTH)])
        size = sum(path.stat().st_size for path in (folder / "index").iterdir())
        print(f"An index of 2^30 bits takes {size:,} bytes on disk")

        commands = {
            'python -c "import jax"': [sys.executable, "-c", "import jax"],
            "jaxmatch search": [jaxmatch, "search", "index", "query"],
            "jaxmatch info": [jaxmatch, "info", "index"],
            "jaxmatch --help": [jaxmatch, "--help"],
        }
        cold = timed(lambda: launch(commands["jaxmatch search"]))[1]
        print(f"The first search, with an empty cache, takes {cold:.1f} s\n")
        # Taking turns spreads any change in the machine's speed over all commands.
        rounds = [
            [timed(functools.partial(launch, command))[1] for command in commands.values()]
            for _ in range(REPEATS)
        ]
    header("Process", "Time")
    for label, seconds in zip(commands, zip(*rounds, strict=True), strict=True):
        row(f"`{label}`", f"{statistics.median(seconds):.2f} s")


if __name__ == "__main__":
    run(main)
