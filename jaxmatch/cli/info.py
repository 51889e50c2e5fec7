"""The `info` and `list` commands. They read no sketch, and do not import JAX."""

import argparse
import json
from pathlib import Path

from jaxmatch.api import describing
from jaxmatch.cli import formats
from jaxmatch.cli.terminal import Exit, format_bytes, printable
from jaxmatch.units import clock


def info(arguments: argparse.Namespace) -> Exit:
    """Describe a stored index, after checking its files' sizes or, with --check, their contents."""
    facts = describing.describe(Path(arguments.index), arguments.check)
    if arguments.format == "json":
        print(json.dumps(facts, indent=1))
        return Exit.DONE
    facts["bytes"] = format_bytes(facts["bytes"])
    facts["checksums_verified"] = "yes" if arguments.check else "not asked: give --check"
    if "duration_seconds" in facts:
        facts["duration"] = clock(facts.pop("duration_seconds"))
    for name, value in facts.items():
        if value is not None:
            print(f"{name.replace('_', ' '):<20}{printable(str(value))}")
    return Exit.DONE


def list_records(arguments: argparse.Namespace) -> Exit:
    """Print the records of a stored index."""
    rows = [
        {**row._asdict(), "seconds": row.length / row.sample_rate if row.sample_rate else None}
        for row in describing.records(Path(arguments.index))
    ]
    if arguments.format == "json":
        print(json.dumps({"records": rows}, indent=1))
        return Exit.DONE
    time_columns = ["sample_rate", "seconds"] if any(row["sample_rate"] for row in rows) else []
    # The formatters know a record's name as the text of the column "record".
    rows = [{**row, "record": row["name"], "file": row["file"] or ""} for row in rows]
    table = formats.Rows(["record", "length", *time_columns, "file"], make=lambda: rows)
    for line in formats.lines(table, arguments.format):
        print(line)
    return Exit.DONE
