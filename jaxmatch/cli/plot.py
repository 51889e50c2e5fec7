"""The `--plot` picture of `find` and `search`.

The upper panel shows where the hits lie in each record. The two below it compare the query with its
best match: over its whole length, and close up.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxmatch.api.keywords import Answers
from jaxmatch.cli.terminal import printable
from jaxmatch.errors import InputError

_MAX_RECORDS = 12
"""Records that stay legible in the upper panel."""

_MAX_HITS_PER_QUERY = 2000
"""Hits of one query that stay legible in the upper panel."""

_MAX_NAME_LENGTH = 36
"""Characters of a name that stay legible as a label."""

_OVERVIEW_POINTS = 600
"""Points drawn across the whole match: about one for each pixel."""

_CLOSE_UP_SAMPLES = 300
"""Samples of a signal in the close-up: about one for each pixel."""

_QUERY_COLOUR = "#d95f02"
_DATA_COLOUR = "#1f6fb4"


class _PlacedHit(NamedTuple):
    """A hit, with its query's number and its record's entry."""

    query: int
    hit: Any
    record: Any


def check_path(path: Path) -> None:
    """Raise unless `path` has the suffix of a picture format, and can be written."""
    known = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}  # That one needs LaTeX.
    if path.suffix and path.suffix[1:].lower() not in known:
        raise InputError(f"--plot {str(path)!r} must end in one of {', '.join(sorted(known))}")
    folder = path.absolute().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder for --plot {str(path)!r} does not exist")
    if path.is_dir() or not os.access(path if path.exists() else folder, os.W_OK):
        raise PermissionError(f"--plot {str(path)!r} is a folder, or cannot be written")


def draw(path: Path, answers: Answers) -> None:
    """Write a picture of the hits of all queries, with a closer look at the best hit of any."""
    found = [
        _PlacedHit(number, hits[row], answers.record(number, row))
        for number, hits in enumerate(answers.tables)
        for row in np.argsort(-abs(hits.scores), kind="stable")[:_MAX_HITS_PER_QUERY]
    ]
    found.sort(key=lambda item: -abs(item.hit.score))
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["where", "where", "where"], ["whole", "whole", "close"]])
    total = sum(map(len, answers.tables))
    axes["where"].set_title(f"{total:,} hit{'' if total == 1 else 's'}", loc="left")
    _draw_places(axes["where"], answers, found)
    _draw_best_match(axes["whole"], axes["close"], answers, found[0] if found else None)
    figure.savefig(path, dpi=110)


def _draw_best_match(whole: Axes, close: Axes, answers: Answers, best: _PlacedHit | None) -> None:
    """Draw the query over the data at its best hit, or a note that says why that cannot be done."""
    overlay = None
    if best and answers.overlay:
        query = answers.queries[best.query]
        overlay = answers.overlay(query, best.record, best.hit)
        title = f"{short_name(query.name)} over its best match (score {best.hit.score:.3f})"
        whole.set_title(title, loc="left", parse_math=False)
    if overlay is None:
        note = "The data is not at hand, so the match cannot be drawn." if best else "No match."
        whole.text(0.5, 0.5, note, ha="center")
        whole.set_axis_off()
        close.set_axis_off()
    elif answers.tables[0].mismatches is None:
        _draw_signals(whole, close, *overlay)
    else:
        _draw_symbols(whole, close, *overlay)
    close.locator_params(axis="x", nbins=3)
    close.ticklabel_format(axis="x", style="plain", useOffset=False)


def _draw_places(axes: Axes, answers: Answers, found: list[_PlacedHit]) -> None:
    """Draw a bar for each of the records with the best hits, and mark the hits on it.

    `found` is sorted best first. If it is empty, the first records are drawn bare.
    """
    records = [entry for entry in answers.entries if not entry.removed]
    shown = list(dict.fromkeys(item.record for item in found)) or records
    shown = sorted(shown[:_MAX_RECORDS], key=records.index)
    heights = {record: height for height, record in enumerate(shown)}
    is_timed = all(record.sample_rate for record in shown)
    for record, height in heights.items():
        rate = record.sample_rate if is_timed and record.sample_rate else 1
        axes.hlines(height, 0, record.length / rate, color="0.85", linewidth=8)
        hits = [item.hit for item in found if item.record is record]
        starts, ends = np.array([(hit.position, hit.end) for hit in hits]).reshape(-1, 2).T / rate
        axes.hlines(np.full(len(hits), height), starts, ends, color=_QUERY_COLOUR, linewidth=8)
        axes.plot(starts, np.full(len(hits), height), "|", color=_QUERY_COLOUR, markersize=16)
        for hit, start in zip(hits[:3], starts, strict=False):
            text = f"{hit.score:.3f} {hit.strand or ''}"
            axes.annotate(text, (start, height), (3, 6), textcoords="offset points", fontsize=8)
    names = [short_name(record.name) for record in heights]
    axes.set_yticks(range(len(heights)), names, parse_math=False, fontsize=8)
    axes.set_ylim(len(heights) - 0.3, -0.7)
    axes.set_xlabel("seconds" if is_timed else "position")


def _draw_signals(whole: Axes, close: Axes, query: np.ndarray, data: np.ndarray) -> None:
    """Draw two `(m,)` signals over each other, as envelopes in `whole` and as samples in `close`.

    The close-up is centred where their product is largest. Complex signals show their real part.
    """
    query = np.nan_to_num(query)
    data = np.nan_to_num(data)
    # Rotating by the phase of their inner product undoes an inverted polarity or a phase offset.
    inner_product = np.vdot(data, query)
    rotation = inner_product / abs(inner_product) if inner_product else 1
    query = query.real
    data = (data * rotation).real
    edges = np.unique(np.linspace(0, len(query) - 1, _OVERVIEW_POINTS).astype(int))
    middle = int(np.argmax(np.abs(query * data)))
    reach = _CLOSE_UP_SAMPLES // 2
    near = np.arange(max(middle - reach, 0), min(middle + reach, len(query)))
    for values, colour, name in ((data, _DATA_COLOUR, "match"), (query, _QUERY_COLOUR, "query")):
        low = np.minimum.reduceat(values, edges)
        high = np.maximum.reduceat(values, edges)
        whole.fill_between(edges, low, high, color=colour, alpha=0.5, linewidth=0.8, label=name)
        close.plot(near, values[near], color=colour, linewidth=2.5 if name == "match" else 0.8)
    whole.set(xlabel="sample of the query", ylabel="standard deviations")
    whole.legend(loc="upper right")
    close.set(xlabel="sample of the query", title="close up")


def _draw_symbols(whole: Axes, close: Axes, query: np.ndarray, data: np.ndarray) -> None:
    """Draw the local mismatch rate in `whole`, and the first mismatch's surroundings in `close`."""
    differs = query != data
    edges = np.unique(np.linspace(0, len(query), _OVERVIEW_POINTS // 6).astype(int))
    rates = np.add.reduceat(differs.astype(int), edges[:-1]) / np.diff(edges)
    whole.stairs(100 * rates, edges, fill=True, color=_QUERY_COLOUR)
    whole.set(xlabel="position in the match", ylabel="mismatches, %")
    whole.set_ylim(0, max(1, 110 * rates.max()))
    if not differs.any():
        whole.text(0.5, 0.5, "identical throughout", ha="center", transform=whole.transAxes)
    first = max(int(np.argmax(differs)) - 10, 0)
    near = np.arange(first, min(first + 40, len(query)))
    symbols, (data_levels, query_levels) = np.unique(
        np.stack([data[near], query[near]]), return_inverse=True
    )
    close.plot(near, data_levels, "o", color=_DATA_COLOUR, markersize=7, label="match")
    close.plot(near, query_levels, "o", color=_QUERY_COLOUR, markersize=3, label="query")
    names = [chr(int(symbol)) if 32 < symbol < 127 else f"{symbol:g}" for symbol in symbols]
    close.set_yticks(range(len(names)), names, parse_math=False, fontsize=7)
    close.set(xlabel="position in the match", ylabel="symbol", title="close up")
    close.set_ylim(-0.5, 1.25 * len(names))
    close.legend(loc="upper right", ncols=2, fontsize=8)


def short_name(name: str) -> str:
    """Return a name that is fit for a label: printable, and cut to its end if it is long."""
    name = printable(name)
    return name if len(name) <= _MAX_NAME_LENGTH else f"...{name[3 - _MAX_NAME_LENGTH :]}"
