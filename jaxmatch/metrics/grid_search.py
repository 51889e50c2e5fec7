"""Grids of trial values, and the peak of a function sampled on them."""

import math

import numpy as np


def steps_to(reach: float, step: float) -> np.ndarray:
    """The multiples of `step` from `-reach` to `reach`, or just beyond."""
    count = math.ceil(reach / step)
    return np.arange(-count, count + 1) * step


def refined_peak(heights: np.ndarray) -> list[float]:
    """The index of the highest value along each axis, refined by a parabola."""
    top = np.unravel_index(np.argmax(heights), heights.shape)
    places = []
    for axis, place in enumerate(map(int, top)):
        line = np.moveaxis(heights, axis, -1)[top[:axis] + top[axis + 1 :]]
        line = line[max(place - 1, 0) : place + 2]
        curve = float(2 * line[1] - line[0] - line[2]) if len(line) == 3 else 0.0
        places.append(place + (float(line[2] - line[0]) / (2 * curve) if curve > 0 else 0.0))
    return places
