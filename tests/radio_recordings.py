"""Writers of SigMF, including what the sigmf package cannot write."""

import io
import json
import tarfile


def description(datatype="cf32_le", captures=(), **fields) -> bytes:
    """A `.sigmf-meta` file. Fields are named without their `core:`."""

    def prefixed(plain):
        return {f"core:{name}": value for name, value in plain.items()}

    about = prefixed({"version": "1.2.0", "datatype": datatype, "sample_rate": 1000} | fields)
    whole = {"global": about, "captures": list(map(prefixed, captures)), "annotations": []}
    return json.dumps(whole).encode()


def tar(members: dict[str, bytes]) -> bytes:
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            (header := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return packed.getvalue()
