"""The `info` command. It reads only the manifest, and does not import JAX."""

import argparse
import json
from pathlib import Path

from jaxmatch.cli.terminal import Exit, printable, size
from jaxmatch.segments.settings import Settings
from jaxmatch.storage import manifest


def info(arguments: argparse.Namespace) -> Exit:
    """Describe a stored index, after checking its files' sizes or, with --check, their contents."""
    folder = Path(arguments.index)
    stored = manifest.read(folder)
    segments = stored["segments"]
    for segment in segments:
        manifest.check_files(folder, segment, contents=arguments.check)
    samples = sum(segment["samples"] for segment in segments)
    coefficients = sum(segment["blocks"] * segment["coefficients"] for segment in segments)
    settings = Settings(**stored["settings"])
    facts = {
        "format_version": stored["version"],
        **settings.named(),
        "segments": len(segments),
        "records": sum(segment["record_count"] for segment in segments),
        "samples": samples,
        "blocks": sum(segment["blocks"] for segment in segments),
        "sample_gain": round(samples / coefficients, 1),
        "bytes": sum(segment[part]["bytes"] for segment in segments for part in manifest.SUFFIXES),
        "checksums_verified": arguments.check,
    }
    if facts["kind"] == "audio":
        facts["query_length"] = settings.spelled_length
    if arguments.format == "json":
        print(json.dumps(facts, indent=1))
        return Exit.DONE
    facts["bytes"] = size(facts["bytes"])
    facts["checksums_verified"] = "yes" if arguments.check else "not asked: give --check"
    for name, value in facts.items():
        if value is not None:
            print(f"{name.replace('_', ' '):<20}{printable(str(value))}")
    return Exit.DONE
