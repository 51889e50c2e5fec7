"""Files that readers of revision 2 read otherwise than later ones, and some that they read alike.

`file_indexes/reread/` holds them with an index that those readers made, so it cannot be made again
by today's. They ran this in a neutral folder:

    python tests/reread_specimens.py /tmp/specimens
"""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import soundfile
from radio_recordings import description, tar

import jaxmatch as jm

LENGTH, QUERY_LENGTH = 3000, 1000


def samples(name: str) -> np.ndarray:
    """int16 `(LENGTH,)` noise of its own for each name. NumPy keeps this generator's stream."""
    return np.random.RandomState(list(name.encode())).randint(-99, 100, LENGTH).astype("<i2")


def _table(values: np.ndarray, empty_rows: int) -> bytes:
    cells = [""] * empty_rows + list(map(str, values[empty_rows:]))
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(len(cells))
    return "\n".join(["time,level", *map("{},{}".format, times, cells), ""]).encode()


def _aiff(values: np.ndarray) -> bytes:
    soundfile.write(content := io.BytesIO(), values, 8000, format="AIFF")
    return content.getvalue()


def _zipped(name: str, content: bytes) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return packed.getvalue()


def _pair(name: str, captures: list[dict], header: bytes = b"") -> dict[str, bytes]:
    return {
        f"{name}.sigmf-meta": description("ri16_le", captures),
        f"{name}.sigmf-data": header + samples(name).tobytes(),
    }


def files() -> dict[str, bytes]:
    return {
        "whole.csv.zip": _zipped("whole.csv", _table(samples("whole"), 0)),
        "late.csv.zip": _zipped("late.csv", _table(samples("late"), 30)),
        "single.aiff": _aiff(samples("single")),
        "joined.aiff": _aiff(samples("before")) + _aiff(samples("joined")),
        "two.sigmf": tar(_pair("first", []) | _pair("second", [])),
        **_pair("plain", []),
        **_pair("gap", [{"sample_start": 0}, {"sample_start": 100, "global_index": 150}]),
        **_pair("header", [{"sample_start": 0, "header_bytes": 8}], bytes(8)),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "data").mkdir(parents=True)
    for name, content in files().items():
        (folder / "data" / name).write_bytes(content)
    paths = sorted((folder / "data").iterdir())
    jm.Index.from_files(paths, QUERY_LENGTH, kind="signal").save(folder / "index")
    (folder / "index/jaxmatch.lock").unlink(missing_ok=True)
