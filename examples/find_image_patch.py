"""Find a noisy patch in a large image, from a sketch of the image's rows laid end to end.

Flattened at the image's width, a patch is a long query with gaps between its rows. Zeros in a
query are wildcards, so the gaps are simply left at zero.

    python examples/find_image_patch.py
"""

import numpy as np
from absl import app, flags, logging

import jaxmatch as jm

SIDE = flags.DEFINE_integer("side", 4096, "The image's side in pixels.", lower_bound=16)
PATCH = flags.DEFINE_integer("patch", 192, "The patch's side in pixels.", lower_bound=8)


def clouds(rng, side):
    """A random image whose amplitude falls as one over frequency, as a photograph's does."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    spectrum = np.fft.rfft2(rng.standard_normal((side, side), np.float32))
    return np.fft.irfft2(spectrum / np.maximum(frequency, 1 / side), (side, side))


def whiten(image):
    """±1 for whether each pixel is brighter than the next: nearly white, whatever the exposure."""
    return np.sign(np.diff(image, axis=1)).astype(np.int8)


def flatten_with_gaps(patch, width):
    """The patch's rows, each `width` after the last, with wildcards between them."""
    gap = width - patch.shape[1]
    return np.pad(patch, ((0, 0), (0, gap))).ravel()[: patch.shape[0] * width - gap]


def main(_):
    logging.set_verbosity(logging.WARNING)
    if PATCH.value >= SIDE.value:
        raise app.UsageError("--patch must be smaller than --side")
    rng = np.random.default_rng(0)
    image = clouds(rng, SIDE.value)
    top, left = rng.integers(SIDE.value - PATCH.value, size=2)
    patch = image[top : top + PATCH.value, left : left + PATCH.value]
    patch = 0.5 * (patch + rng.standard_normal(patch.shape)) + 40  # Noise and another exposure.
    print(f"cut at row {top}, column {left}")

    data, query = whiten(image), whiten(patch)
    width = data.shape[1]
    # Wildcards carry no signal, so the plan counts only the patch's own pixels: half of them,
    # because neighbouring signs are not quite independent.
    plan = jm.make_plan(data.size, query.size // 2, mismatch_rate=0.2)
    s = jm.sketch(plan, data.ravel())
    found = jm.match(plan, s, flatten_with_gaps(query, width))

    print(f"{image.size:,} pixels in a sketch of {s.coefficients.nbytes:,} bytes")
    print(f"sample gain {plan.sample_gain:.0f}, status {jm.Status(int(found.status)).name}")
    for position, score in zip(
        found.positions[found.valid], found.scores[found.valid], strict=True
    ):
        row, column = divmod(int(position), width)
        print(f"found at row {row}, column {column}, score {score:.2f}")


if __name__ == "__main__":
    app.run(main)
