"""The `--plot` picture of `repeats`: the groups along each record."""

import collections
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxmatch.api.keywords import Answers
from jaxmatch.cli.plot import short_name

_MAX_RECORDS = 40
"""Records that stay legible on one page."""

_GROUP_COLOURS = [
    colour for number, colour in enumerate(matplotlib.color_sequences["tab10"]) if number != 7
]
"""The colours of the first groups: matplotlib's ten, less its grey. Later groups are all grey."""

_OTHER_GROUPS_COLOUR = "0.45"


def draw(path: Path, answers: Answers) -> None:
    """Write a picture with a bar for each of the records that have the most occurrences."""
    (table,) = answers.tables
    occurrences: dict[Any, list[Any]] = collections.defaultdict(list)
    for row, occurrence in enumerate(table):
        occurrences[answers.record(0, row)].append(occurrence)
    records = [entry for entry in answers.entries if not entry.removed]
    busiest = set(sorted(records, key=lambda entry: -len(occurrences[entry]))[:_MAX_RECORDS])
    shown = [entry for entry in records if entry in busiest]
    group_sizes = collections.Counter(table.groups.tolist())

    figure = Figure(figsize=(11, 2.4 + 0.3 * len(shown)), layout="constrained")
    axes = figure.add_subplot()
    _draw_records(axes, shown, occurrences)
    if group_sizes:
        _draw_legend(figure, group_sizes)
    noun = "group" if len(group_sizes) == 1 else "groups"
    title = f"{len(table):,} occurrences in {len(group_sizes):,} {noun}"
    if len(shown) < len(records):
        title += f"; {len(shown)} of {len(records):,} records"
    axes.set_title(title, loc="left")
    figure.savefig(path, dpi=110)


def _draw_records(axes: Axes, shown: list[Any], occurrences: dict[Any, list[Any]]) -> None:
    """Draw a bar for each record in `shown`, with its occurrences coloured by group."""
    is_timed = all(entry.sample_rate for entry in shown)
    for height, entry in enumerate(shown):
        rate = entry.sample_rate if is_timed and entry.sample_rate else 1
        axes.hlines(height, 0, entry.length / rate, color="0.88", linewidth=6, zorder=0)
        rows = occurrences[entry]
        colours = [_group_colour(row.group) for row in rows]
        spans = [(row.position / rate, (row.end - row.position) / rate) for row in rows]
        # An edge keeps a short occurrence in a long record visible.
        axes.broken_barh(spans, (height - 0.3, 0.6), color=colours, linewidth=1)
    names = [short_name(entry.name) for entry in shown]
    axes.set_yticks(range(len(shown)), names, parse_math=False, fontsize=8)
    axes.set_ylim(len(shown) - 0.3, -0.7)
    axes.set_xlabel("seconds" if is_timed else "position")
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)


def _draw_legend(figure: Figure, group_sizes: dict[int, int]) -> None:
    """Add a legend that gives the number of occurrences in each group with a colour of its own."""
    keys = [
        Patch(color=colour, label=f"{group}: {group_sizes[group]:,} times")
        for group, colour in zip(group_sizes, _GROUP_COLOURS, strict=False)
    ]
    if len(group_sizes) > len(_GROUP_COLOURS):
        keys.append(Patch(color=_OTHER_GROUPS_COLOUR, label="others"))
    figure.legend(handles=keys, title="group", loc="outside right upper", fontsize=8)


def _group_colour(group: int) -> Any:
    return _GROUP_COLOURS[group] if group < len(_GROUP_COLOURS) else _OTHER_GROUPS_COLOUR
