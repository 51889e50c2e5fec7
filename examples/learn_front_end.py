"""Learn a filter, through the sketch, that makes matches in strong interference findable.

Recordings hold a white signal under three bands of interference. Nothing can be decoded at first,
but `retrieval_loss` still has a gradient. The filter is told where the training queries lie, and
nothing about the interference.

    python examples/learn_front_end.py --plot front_end.png
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags, logging
from matplotlib.figure import Figure

import jaxmatch as jm

LENGTH = flags.DEFINE_integer("length", 2**17, "Samples in a recording.", lower_bound=2**13)
STEPS = flags.DEFINE_integer("steps", 60, "Training steps.", lower_bound=1)
TRIALS = flags.DEFINE_integer("trials", 200, "Held-out recordings.", lower_bound=1)
PLOT = flags.DEFINE_string("plot", "front_end.png", "Where to write the plot.")

QUERY_LENGTH, TAPS, BATCH, CHECKS = 4096, 64, 4, 12
BANDS, BAND_WIDTH, INTERFERENCE_DB = (0.07, 0.21, 0.38), 0.01, 20


def recordings(rng, count, length):
    """Recordings `(count, length)`, a clean excerpt of the signal in each, and where it starts."""
    signals, noise = rng.standard_normal((2, count, length), np.float32)
    in_band = np.abs(np.fft.rfftfreq(length)[:, None] - BANDS).min(axis=1) < BAND_WIDTH / 2
    interference = np.fft.irfft(np.fft.rfft(noise) * in_band, length)
    interference *= 10 ** (INTERFERENCE_DB / 20) / interference.std()
    starts = rng.integers(length - QUERY_LENGTH, size=count)
    queries = np.take_along_axis(signals, starts[:, None] + np.arange(QUERY_LENGTH), axis=1)
    return signals + interference, queries, starts


def front_end(taps, signal):
    """Filter a signal, circularly. Data and query are delayed alike, so positions stay put."""
    return jnp.fft.irfft(jnp.fft.rfft(signal) * jnp.fft.rfft(taps, signal.size), signal.size)


def main(_):
    logging.set_verbosity(logging.WARNING)
    plan = jm.make_plan(LENGTH.value, QUERY_LENGTH, min_score=0.7)
    optimizer = optax.adam(0.001)

    def loss(taps, x, y, start):
        s = jm.sketch(plan, front_end(taps, x))
        return jm.retrieval_loss(plan, s, front_end(taps, y), start)

    @jax.jit
    def train(taps, state, batch):
        gradient = jax.grad(lambda t: jax.vmap(loss, (None, 0, 0, 0))(t, *batch).mean())(taps)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(taps, updates), state

    @jax.jit
    def evaluate(taps, x, y, start):
        found = jm.match(plan, jm.sketch(plan, front_end(taps, x)), front_end(taps, y))
        is_right = found.positions == start
        return is_right.any(), (found.valid & ~is_right).sum(), jnp.sinh(-loss(taps, x, y, start))

    held_out = recordings(np.random.default_rng(0), TRIALS.value, plan.length)
    rng = np.random.default_rng(1)
    taps = jnp.zeros(TAPS).at[TAPS // 2].set(1)  # Passes everything.
    state, history = optimizer.init(taps), []
    print(f"sample gain {plan.sample_gain:.0f}, interference {INTERFERENCE_DB} dB above the signal")
    for step in range(STEPS.value + 1):
        if step:
            taps, state = train(taps, state, recordings(rng, BATCH, plan.length))
        if step % max(1, STEPS.value // CHECKS) == 0 or step == STEPS.value:
            results = [evaluate(taps, *trial) for trial in zip(*held_out, strict=True)]
            hits, false_hits, sigmas = np.transpose(results)
            history.append((step, sigmas.mean(), 100 * hits.mean()))
            print(
                f"step {step:3}: height {sigmas.mean():4.1f} sigmas, "
                f"recall {hits.mean():6.1%}, false hits {false_hits.sum():.0f}"
            )
    plot(history, np.asarray(taps), held_out[0], PLOT.value)


def plot(history, taps, data, path):
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    steps, sigmas, recalls = np.transpose(history)
    left.plot(steps, sigmas, marker="o")
    left.set(title="Held-out height of the match", xlabel="training step", ylabel="sigmas")
    middle.plot(steps, recalls, marker="o")
    middle.set(title="Held-out recall at one sketch size", xlabel="training step", ylabel="%")
    size = 1024
    segments = data[:8, : data.shape[1] // size * size].reshape(-1, size) * np.hanning(size)
    spectra = {
        "recordings": (np.abs(np.fft.rfft(segments)) ** 2).mean(axis=0),
        "learned filter": np.abs(np.fft.rfft(taps, size)) ** 2,
    }
    for label, power in spectra.items():
        right.plot(np.fft.rfftfreq(size), 10 * np.log10(power / np.median(power)), label=label)
    right.set(title="Power spectra", xlabel="cycles a sample", ylabel="dB from the median")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    figure.savefig(path, dpi=120)
    print(f"wrote {path}")


if __name__ == "__main__":
    app.run(main)
