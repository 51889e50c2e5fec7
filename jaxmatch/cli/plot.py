"""The `--plot` picture: where the hits lie, and the query over its best match."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxmatch.api.opening_queries import Answers
from jaxmatch.cli.terminal import printable
from jaxmatch.errors import InputError

_MOST_RECORDS, _MOST_HITS, _LONGEST_NAME = 12, 2000, 36
"""What stays legible in the upper panel: records, hits for each query, and characters of a name."""

_COLUMNS, _CLOSE_UP = 600, 300
"""Points across the whole match and samples in the close-up: about one for each pixel."""

_QUERY, _DATA = "#d95f02", "#1f6fb4"


class _PlacedHit(NamedTuple):
    """A hit, with its query's number and its record's entry."""

    query: int
    hit: Any
    record: Any


def check_name(path: Path) -> None:
    """Raise if no picture can be written there."""
    known = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}  # That one needs LaTeX.
    if path.suffix and path.suffix[1:].lower() not in known:
        raise InputError(f"--plot {str(path)!r} must end in one of {', '.join(sorted(known))}")
    folder = path.absolute().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder for --plot {str(path)!r} does not exist")
    if path.is_dir() or not os.access(path if path.exists() else folder, os.W_OK):
        raise PermissionError(f"--plot {str(path)!r} is a folder, or cannot be written")


def draw(path: Path, answers: Answers) -> None:
    """Write the picture for all queries; the overlay is that of the best hit of any."""
    found = [
        _PlacedHit(number, hits[row], answers.record(number, row))
        for number, hits in enumerate(answers.tables)
        for row in np.argsort(-abs(hits.scores), kind="stable")[:_MOST_HITS]
    ]
    found.sort(key=lambda item: -abs(item.hit.score))
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["where", "where", "where"], ["whole", "whole", "close"]])
    total = sum(map(len, answers.tables))
    axes["where"].set_title(f"{total:,} hit{'' if total == 1 else 's'}", loc="left")
    _draw_places(axes["where"], answers, found)
    overlay = None
    if found and answers.overlay:
        number, hit, record = found[0]
        overlay = answers.overlay(answers.queries[number], record, hit)
        title = f"{label(answers.queries[number].name)} over its best match (score {hit.score:.3f})"
        axes["whole"].set_title(title, loc="left", parse_math=False)
    if overlay is None:
        note = "The data is not at hand, so the match cannot be drawn." if found else "No match."
        axes["whole"].text(0.5, 0.5, note, ha="center")
        axes["whole"].set_axis_off()
        axes["close"].set_axis_off()
    elif answers.tables[0].mismatches is None:
        _draw_signals(axes["whole"], axes["close"], *overlay)
    else:
        _draw_symbols(axes["whole"], axes["close"], *overlay)
    axes["close"].locator_params(axis="x", nbins=3)
    axes["close"].ticklabel_format(axis="x", style="plain", useOffset=False)
    figure.savefig(path, dpi=110)


def _draw_places(axes: Axes, answers: Answers, found: list[_PlacedHit]) -> None:
    """A line for each record with the best hits, or for the first records if there are none."""
    records = [entry for entry in answers.entries if not entry.removed]
    shown = list(dict.fromkeys(item.record for item in found)) or records
    shown = sorted(shown[:_MOST_RECORDS], key=records.index)
    heights = {record: height for height, record in enumerate(shown)}
    is_timed = all(record.sample_rate for record in shown)
    for record, height in heights.items():
        rate = record.sample_rate if is_timed and record.sample_rate else 1
        axes.hlines(height, 0, record.length / rate, color="0.85", linewidth=8)
        hits = [hit for _, hit, home in found if home is record]
        starts, ends = np.array([(hit.position, hit.end) for hit in hits]).reshape(-1, 2).T / rate
        axes.hlines(np.full(len(hits), height), starts, ends, color=_QUERY, linewidth=8)
        axes.plot(starts, np.full(len(hits), height), "|", color=_QUERY, markersize=16)
        for hit, start in zip(hits[:3], starts, strict=False):
            text = f"{hit.score:.3f} {hit.strand or ''}"
            axes.annotate(text, (start, height), (3, 6), textcoords="offset points", fontsize=8)
    names = [label(record.name) for record in heights]
    axes.set_yticks(range(len(heights)), names, parse_math=False, fontsize=8)
    axes.set_ylim(len(heights) - 0.3, -0.7)
    axes.set_xlabel("seconds" if is_timed else "position")


def _draw_signals(whole: Axes, close: Axes, query: np.ndarray, data: np.ndarray) -> None:
    query, data = np.nan_to_num(query), np.nan_to_num(data)
    # The best gain also undoes an inverted polarity or a turned phase.
    turn = np.vdot(data, query)
    query, data = query.real, (data * (turn / abs(turn) if turn else 1)).real
    edges = np.unique(np.linspace(0, len(query) - 1, _COLUMNS).astype(int))
    middle = int(np.argmax(np.abs(query * data)))
    near = np.arange(max(middle - _CLOSE_UP // 2, 0), min(middle + _CLOSE_UP // 2, len(query)))
    for values, colour, name in ((data, _DATA, "match"), (query, _QUERY, "query")):
        low, high = np.minimum.reduceat(values, edges), np.maximum.reduceat(values, edges)
        whole.fill_between(edges, low, high, color=colour, alpha=0.5, linewidth=0.8, label=name)
        close.plot(near, values[near], color=colour, linewidth=2.5 if name == "match" else 0.8)
    whole.set(xlabel="sample of the query", ylabel="standard deviations")
    whole.legend(loc="upper right")
    close.set(xlabel="sample of the query", title="close up")


def _draw_symbols(whole: Axes, close: Axes, query: np.ndarray, data: np.ndarray) -> None:
    differs = query != data
    edges = np.unique(np.linspace(0, len(query), _COLUMNS // 6).astype(int))
    rates = np.add.reduceat(differs.astype(int), edges[:-1]) / np.diff(edges)
    whole.stairs(100 * rates, edges, fill=True, color=_QUERY)
    whole.set(xlabel="position in the match", ylabel="mismatches, %")
    whole.set_ylim(0, max(1, 110 * rates.max()))
    if not differs.any():
        whole.text(0.5, 0.5, "identical throughout", ha="center", transform=whole.transAxes)
    first = max(int(np.argmax(differs)) - 10, 0)
    near = np.arange(first, min(first + 40, len(query)))
    symbols, lines = np.unique(np.stack([data[near], query[near]]), return_inverse=True)
    close.plot(near, lines[0], "o", color=_DATA, markersize=7, label="match")
    close.plot(near, lines[1], "o", color=_QUERY, markersize=3, label="query")
    names = [chr(int(symbol)) if 32 < symbol < 127 else f"{symbol:g}" for symbol in symbols]
    close.set_yticks(range(len(names)), names, parse_math=False, fontsize=7)
    close.set(xlabel="position in the match", ylabel="symbol", title="close up")
    close.set_ylim(-0.5, 1.25 * len(names))
    close.legend(loc="upper right", ncols=2, fontsize=8)


def label(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else f"...{name[3 - _LONGEST_NAME :]}"
