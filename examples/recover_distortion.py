"""Recover an unknown frequency offset and channel by gradient descent, with no labels.

Each complex (IQ) recording holds a known preamble somewhere, after echoes and a frequency offset
that leave it too unlike the original to be found. Only the sketches are kept. Distorting the query
so as to lower `retrieval_loss` recovers the distortion, and then `match` finds the preambles.

    python examples/recover_distortion.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags, logging

import jaxmatch as jm

LENGTH = flags.DEFINE_integer("length", 2**19, "Samples in a recording.", lower_bound=2**13)
COUNT = flags.DEFINE_integer("recordings", 16, "Recordings.", lower_bound=1)
STEPS = flags.DEFINE_integer("steps", 200, "Steps of gradient descent.", lower_bound=1)

QUERY_LENGTH = 4096
# The offset is in cycles over the whole query. Descent from zero reaches less than one cycle.
TRUTH = {"offset": 0.6, "echoes": np.array([0.6j, -0.5, 0.4 + 0.3j, -0.3j])}


def distort(distortion, signal):
    """Add echoes at delays of 1, 2, ... samples, shift in frequency, and restore unit power."""
    for_each_delay = enumerate(distortion["echoes"], start=1)
    signal = signal + sum(gain * jnp.roll(signal, delay) for delay, gain in for_each_delay)
    signal *= jnp.exp(2j * jnp.pi * distortion["offset"] * jnp.arange(signal.size) / signal.size)
    return signal * signal.size**0.5 / jnp.linalg.norm(signal)


def white(rng, size):
    return rng.standard_normal(2 * size, np.float32).view(np.complex64) / 2**0.5


def main(_):
    logging.set_verbosity(logging.WARNING)
    rng = np.random.default_rng(0)
    plan = jm.make_plan(LENGTH.value, QUERY_LENGTH, min_score=0.9)
    preamble = white(rng, QUERY_LENGTH)
    starts = rng.integers(plan.length - QUERY_LENGTH, size=COUNT.value)
    data = white(rng, COUNT.value * plan.length).reshape(COUNT.value, -1)
    received = np.asarray(distort(TRUTH, preamble))
    for recording, start in zip(data, starts, strict=True):
        recording[start : start + QUERY_LENGTH] += received * np.exp(2j * np.pi * rng.random())
    sketches = jax.vmap(jm.sketch, (None, 0))(plan, data)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS.value))

    def loss(guess, sketches):
        query = distort(guess, preamble)
        return jax.vmap(jm.retrieval_loss, (None, 0, None))(plan, sketches, query).mean()

    @jax.jit
    def descend(guess, state, sketches):
        # For complex parameters, the direction of ascent is the conjugate of JAX's gradient.
        gradient = jax.tree.map(jnp.conj, jax.grad(loss)(guess, sketches))
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(guess, updates), state

    def report(name, guess):
        found = jax.vmap(jm.match, (None, 0, None))(plan, sketches, distort(guess, preamble))
        hits = (found.positions == starts[:, None]).sum()
        error = np.abs(guess["echoes"] - TRUTH["echoes"]).max()
        print(
            f"{name}: offset {guess['offset']:.3f}, largest echo error {error:.3f}, "
            f"found {hits} of {COUNT.value}, false hits {found.valid.sum() - hits}"
        )

    guess = {"offset": jnp.zeros(()), "echoes": jnp.zeros(TRUTH["echoes"].size, jnp.complex64)}
    state = optimizer.init(guess)
    print(f"sample gain {plan.length / sketches.coefficients.shape[1]:.0f}")
    print(f"true offset {TRUTH['offset']:.3f} cycles over the query")
    report("before", guess)
    for _ in range(STEPS.value):
        guess, state = descend(guess, state, sketches)
    report("after", guess)


if __name__ == "__main__":
    app.run(main)
