"""The `--plot` picture of `repeats`: the groups along each record."""

import collections
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxmatch.api.opening_queries import Answers
from jaxmatch.cli.plot import label

_MOST_RECORDS = 40
"""What stays legible on one page."""

_COLOURS = [colour for n, colour in enumerate(matplotlib.color_sequences["tab10"]) if n != 7]
"""Of the first groups. The others are grey, which is left out here."""


def draw(path: Path, answers: Answers) -> None:
    """Write a line for each of the records with the most occurrences."""
    (table,), rows = answers.tables, collections.defaultdict[Any, list[Any]](list)
    for number, row in enumerate(table):
        rows[answers.record(0, number)].append(row)
    records = [entry for entry in answers.entries if not entry.removed]
    most = set(sorted(records, key=lambda entry: -len(rows[entry]))[:_MOST_RECORDS])
    shown = [entry for entry in records if entry in most]
    is_timed = all(entry.sample_rate for entry in shown)
    figure = Figure(figsize=(11, 2.4 + 0.3 * len(shown)), layout="constrained")
    axes = figure.add_subplot()
    for height, entry in enumerate(shown):
        rate = entry.sample_rate if is_timed and entry.sample_rate else 1
        axes.hlines(height, 0, entry.length / rate, color="0.88", linewidth=6, zorder=0)
        colours = [_COLOURS[r.group] if r.group < len(_COLOURS) else "0.45" for r in rows[entry]]
        spans = [(row.position / rate, (row.end - row.position) / rate) for row in rows[entry]]
        # An edge keeps a short occurrence in a long record visible.
        axes.broken_barh(spans, (height - 0.3, 0.6), color=colours, linewidth=1)
    counts = collections.Counter(table.groups.tolist())
    keys = [
        Patch(color=colour, label=f"{group}: {counts[group]:,} times")
        for group, colour in zip(counts, _COLOURS, strict=False)
    ]
    if keys:
        keys += [Patch(color="0.45", label="others")] * (len(counts) > len(_COLOURS))
        figure.legend(handles=keys, title="group", loc="outside right upper", fontsize=8)
    title = f"{len(table):,} occurrences in {len(counts):,} group{'s' * (len(counts) != 1)}"
    some = f"; {len(shown)} of {len(records):,} records" if len(shown) < len(records) else ""
    axes.set_title(title + some, loc="left")
    axes.set_yticks(range(len(shown)), [label(e.name) for e in shown], parse_math=False, fontsize=8)
    axes.set_ylim(len(shown) - 0.3, -0.7)
    axes.set_xlabel("seconds" if is_timed else "position")
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    figure.savefig(path, dpi=110)
