"""Train a small encoder with `retrieval_loss`, and put its output in an `Index`.

Each frame of a recording holds some content, and a stronger nuisance that differs in each take, as
lighting does. Both are mixed through a fixed, curved map. The encoder is told where the training
clips lie, and nothing about the nuisance.

    python examples/learn_embedding.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
from absl import app, flags, logging

import jaxmatch as jm

FRAMES = flags.DEFINE_integer("frames", 50_000, "In the held-out recording.", lower_bound=2000)
STEPS = flags.DEFINE_integer("steps", 400, "Training steps.", lower_bound=1)
TRIALS = flags.DEFINE_integer("trials", 200, "Held-out clips.", lower_bound=1)

CONTENT, NUISANCE, HIDDEN, WIDTH = 16, 32, 128, 16
CLIP, BLOCK, BATCH = 200, 1000, 4
MIXING = np.linalg.qr(np.random.default_rng(0).standard_normal((CONTENT + NUISANCE,) * 2))[0]


def smooth(rng, *shape):
    """Noise of unit power that changes slowly along its second-last axis."""
    return scipy.signal.lfilter([0.8], [1, -0.6], rng.standard_normal(shape), axis=-2)


def take(rng, content):
    """`(..., frames, CONTENT + NUISANCE)`: what a sensor sees of this content, one time."""
    nuisance = 2 * smooth(rng, *content.shape[:-1], NUISANCE)
    return np.tanh(np.concatenate([content, nuisance], axis=-1) @ MIXING / 3).astype(np.float32)


def clips_of(rng, contents, starts):
    """Another take of a clip from each content."""
    pairs = zip(contents, starts, strict=True)
    return take(rng, np.stack([content[start : start + CLIP] for content, start in pairs]))


@jax.jit
def encode(weights, frames):
    """Rows of length 1, so that the core's score is the mean cosine that an index uses."""
    rows = jnp.tanh(frames @ weights[0]) @ weights[1]
    return rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)


def report(name, weights):
    rng = np.random.default_rng(1)
    content = smooth(rng, FRAMES.value, CONTENT)
    starts = rng.integers(len(content) - CLIP, size=TRIALS.value)
    index = jm.Index.build(np.asarray(encode(weights, take(rng, content))), CLIP, kind="vectors")
    clips = np.asarray(encode(weights, clips_of(rng, [content] * len(starts), starts)))
    answers = index.search_many(clips)
    found = sum(start in hits.positions for hits, start in zip(answers, starts, strict=True))
    print(
        f"{name} training: recall {found / len(starts):.1%}, "
        f"false hits {sum(map(len, answers)) - found}, "
        f"{index.nbytes / len(content):.0f} bytes a frame"
    )


def main(_):
    logging.set_verbosity(logging.WARNING)
    plan, optimizer = jm.make_plan(BLOCK, CLIP, min_score=0.7, channels=WIDTH), optax.adam(0.01)

    def loss(weights, recording, clip, start):
        s = jm.sketch(plan, encode(weights, recording))
        return jm.retrieval_loss(plan, s, encode(weights, clip), start)

    @jax.jit
    def train(weights, state, batch):
        gradient = jax.grad(lambda w: jax.vmap(loss, (None, 0, 0, 0))(w, *batch).mean())(weights)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state

    rng = np.random.default_rng(2)
    shapes = (CONTENT + NUISANCE, HIDDEN), (HIDDEN, WIDTH)
    weights = [rng.standard_normal(shape, np.float32) / shape[0] ** 0.5 for shape in shapes]
    report("before", weights)
    state = optimizer.init(weights)
    for _ in range(STEPS.value):
        contents, starts = (
            smooth(rng, BATCH, BLOCK, CONTENT),
            rng.integers(BLOCK - CLIP, size=BATCH),
        )
        batch = take(rng, contents), clips_of(rng, contents, starts), starts
        weights, state = train(weights, state, batch)
    report("after", weights)


if __name__ == "__main__":
    app.run(main)
