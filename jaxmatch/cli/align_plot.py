"""The `--plot` picture of `align`: position in the query against position in the record."""

import collections
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxmatch.api.opening_queries import Answers
from jaxmatch.cli.plot import label

_MOST_PANELS, _PANELS_ACROSS, _MOST_LABELS = 6, 3, 5
"""What stays legible on one screen: panels in all and in a row, and scores written in a panel."""

_COLOURS = {"-": "#d95f02", "+": "#1f6fb4"}


def draw(path: Path, answers: Answers) -> None:
    """Write a panel for each of the pairs of query and record that share the most."""
    pairs: dict[tuple[int, Any], list[Any]] = collections.defaultdict(list)
    for number, table in enumerate(answers.tables):
        for place, row in enumerate(table):
            pairs[number, answers.record(number, place)].append(row)
    shown = sorted(pairs, key=lambda pair: -sum(map(_weight, pairs[pair])))[:_MOST_PANELS]
    across = min(len(shown), _PANELS_ACROSS) or 1
    down = -(-len(shown) // across) or 1
    figure = Figure(figsize=(2 + 4 * across, 1 + 4 * down), layout="constrained")
    total = sum(map(len, answers.tables))
    some = f"; the best {len(shown)} of {len(pairs):,} pairs" if len(shown) < len(pairs) else ""
    figure.suptitle(f"{total:,} shared stretch{'' if total == 1 else 'es'}{some}")
    for place, pair in enumerate(shown, 1):
        axes = figure.add_subplot(down, across, place)
        query = answers.queries[pair[0]].name, answers.tables[pair[0]].query_length
        _draw_pair(axes, pairs[pair], *query, pair[1].sample_rate)
    figure.savefig(path, dpi=110)


def _draw_pair(
    axes: Axes, rows: list[Any], query: str, query_length: int, rate: float | None
) -> None:
    rows = sorted(rows, key=_weight, reverse=True)
    best, step = rows[0], 1 / (rate or 1)
    # The query may have another rate, which follows from any row's speed.
    query_step = (
        step * (best.end - best.position) / best.speed / (best.query_end - best.query_start)
    )
    lines = []
    for row in rows:
        heights = (row.query_start, row.query_end)[:: -1 if row.strand == "-" else 1]
        lines.append(
            [
                (row.position * step, heights[0] * query_step),
                (row.end * step, heights[1] * query_step),
            ]
        )
    colours = [_COLOURS[row.strand or "+"] for row in rows]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=2.5, capstyle="round"))
    for row, (start, end) in zip(rows[:_MOST_LABELS], lines, strict=False):
        middle = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        axes.annotate(f"{row.score:.3f}", middle, (6, -3), textcoords="offset points", fontsize=8)
    axes.autoscale_view()
    axes.set_ylim(-0.02 * query_length * query_step, 1.02 * query_length * query_step)
    unit = "seconds" if rate else "position"
    axes.set_xlabel(f"{unit} in {label(rows[0].record)}", parse_math=False)
    axes.set_ylabel(f"{unit} in {label(query)}", parse_math=False)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=4)
    axes.grid(color="0.92")


def _weight(row: Any) -> float:
    return (row.query_end - row.query_start) * row.score**2
