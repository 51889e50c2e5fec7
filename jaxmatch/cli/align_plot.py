"""The `--plot` picture of `align`: position in the query against position in the record."""

import collections
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxmatch.api.keywords import Answers
from jaxmatch.cli.plot import short_name

_MAX_PANELS = 6
"""Panels that stay legible on one screen."""

_MAX_PANELS_ACROSS = 3
"""Panels that stay legible side by side."""

_MAX_SCORE_LABELS = 5
"""Scores that stay legible when written in one panel."""

_STRAND_COLOURS = {"-": "#d95f02", "+": "#1f6fb4"}


class _QueryAndRecord(NamedTuple):
    """What one panel shows: a query, by its number, and a record's entry."""

    query: int
    record: Any


def draw(path: Path, answers: Answers) -> None:
    """Write a picture with a panel for each of the pairs of query and record that share most."""
    pairs: dict[_QueryAndRecord, list[Any]] = collections.defaultdict(list)
    for query, table in enumerate(answers.tables):
        for row, alignment in enumerate(table):
            pairs[_QueryAndRecord(query, answers.record(query, row))].append(alignment)
    shown = sorted(pairs, key=lambda pair: -sum(map(_weight, pairs[pair])))[:_MAX_PANELS]
    across = min(len(shown), _MAX_PANELS_ACROSS) or 1
    down = -(-len(shown) // across) or 1
    figure = Figure(figsize=(2 + 4 * across, 1 + 4 * down), layout="constrained")
    total = sum(map(len, answers.tables))
    title = f"{total:,} shared stretch{'' if total == 1 else 'es'}"
    if len(shown) < len(pairs):
        title += f"; the best {len(shown)} of {len(pairs):,} pairs"
    figure.suptitle(title)
    for panel, pair in enumerate(shown, 1):
        _draw_pair(
            figure.add_subplot(down, across, panel),
            pairs[pair],
            query_name=answers.queries[pair.query].name,
            query_length=answers.tables[pair.query].query_length,
            sample_rate=pair.record.sample_rate,
        )
    figure.savefig(path, dpi=110)


def _draw_pair(
    axes: Axes, alignments: list[Any], query_name: str, query_length: int, sample_rate: float | None
) -> None:
    """Draw each alignment of one query and record as a line, and label the best with their scores.

    The axes are in seconds if the record has a `sample_rate`, and otherwise in samples.
    """
    alignments = sorted(alignments, key=_weight, reverse=True)
    best = alignments[0]
    record_step = 1 / (sample_rate or 1)
    # The query may have another rate, which follows from any alignment's speed.
    query_step = (
        record_step * (best.end - best.position) / best.speed / (best.query_end - best.query_start)
    )
    lines = [_end_points(alignment, record_step, query_step) for alignment in alignments]
    colours = [_STRAND_COLOURS[alignment.strand or "+"] for alignment in alignments]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=2.5, capstyle="round"))
    for alignment, ((x0, y0), (x1, y1)) in zip(alignments[:_MAX_SCORE_LABELS], lines, strict=False):
        middle = (x0 + x1) / 2, (y0 + y1) / 2
        score = f"{alignment.score:.3f}"
        axes.annotate(score, middle, (6, -3), textcoords="offset points", fontsize=8)
    axes.autoscale_view()
    axes.set_ylim(-0.02 * query_length * query_step, 1.02 * query_length * query_step)
    unit = "seconds" if sample_rate else "position"
    axes.set_xlabel(f"{unit} in {short_name(best.record)}", parse_math=False)
    axes.set_ylabel(f"{unit} in {short_name(query_name)}", parse_math=False)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=4)
    axes.grid(color="0.92")


def _end_points(alignment: Any, record_step: float, query_step: float) -> list[tuple[float, float]]:
    """Return the two (record, query) ends of an alignment's line. A step is axis units a sample."""
    left_height = alignment.query_start * query_step
    right_height = alignment.query_end * query_step
    if alignment.strand == "-":
        left_height, right_height = right_height, left_height
    return [
        (alignment.position * record_step, left_height),
        (alignment.end * record_step, right_height),
    ]


def _weight(alignment: Any) -> float:
    """Return how much an alignment counts in ranking: its length times its score squared."""
    return (alignment.query_end - alignment.query_start) * alignment.score**2
