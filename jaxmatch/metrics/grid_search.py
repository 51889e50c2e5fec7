"""Grids of trial values, and the peak of a function that is sampled on them."""

import math

import numpy as np


def steps_to(reach: float, step: float) -> np.ndarray:
    """Return the multiples of `step` from `-reach` to `reach`, or just beyond."""
    count = math.ceil(reach / step)
    return np.arange(-count, count + 1) * step


def refined_peak(heights: np.ndarray, *grids: np.ndarray) -> list[float]:
    """Return the coordinates at which `heights` is highest, given the grid of each of its axes.

    Each is refined by a parabola through the highest value and its two neighbours on that axis.
    """
    top = np.unravel_index(np.argmax(heights), heights.shape)
    coordinates = []
    for axis, (index, grid) in enumerate(zip(map(int, top), grids, strict=True)):
        line = np.moveaxis(heights, axis, -1)[top[:axis] + top[axis + 1 :]]
        near = line[max(index - 1, 0) : index + 2]
        curvature = float(2 * near[1] - near[0] - near[2]) if len(near) == 3 else 0.0
        offset = float(near[2] - near[0]) / (2 * curvature) if curvature > 0 else 0.0
        coordinates.append(float(np.interp(index + offset, np.arange(len(grid)), grid)))
    return coordinates
