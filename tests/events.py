"""Random events in random backgrounds, with a copy that correlates just above the threshold."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal
from oracles import coloured, dense_hits, pearson

from jaxmatch.backend.runner import NUMPY
from jaxmatch.data.query import Query
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.pearson.metric import SignalPearson

MIN_SCORE = 0.7


def band(rng, count, low, high):
    """Noise between two shares of the Nyquist frequency."""
    sections = scipy.signal.butter(4, [low, high], "bandpass", output="sos")
    values = scipy.signal.sosfilt(sections, rng.standard_normal(count + 2000))[2000:]
    return values / values.std()


def pink(rng, count):
    spectrum = np.fft.rfft(rng.standard_normal(count))
    return np.fft.irfft(spectrum / np.sqrt(np.fft.rfftfreq(count) + 1e-3), count)


BACKGROUNDS = {
    "white": lambda rng, n: rng.standard_normal(n),
    "AR(1) 0.6": lambda rng, n: coloured(rng, n, 0.6),
    "AR(1) 0.95": lambda rng, n: coloured(rng, n, 0.95),
    "pink": pink,
    "band over hiss": lambda rng, n: band(rng, n, 0.05, 0.3) + 0.3 * rng.standard_normal(n),
    "hum": lambda rng, n: rng.standard_normal(n) + 0.4 * np.sin(0.31 * np.arange(n)),
}
SHAPES = {
    "steady": lambda t: np.ones_like(t),
    "burst": lambda t: 1.0 * ((t >= 0) & (t < 1)),
    "decay": lambda t: np.exp(-3 * np.abs(t)) * (t >= 0),
    "swell": lambda t: np.exp(-8 * (t - 0.5) ** 2),
    "pulses": lambda t: 1.0 * (t * 3 % 1 < 0.3),
}
BANDS = ("full", "as the background", "low", "middle", "narrow", "chirp")
SIDES = ("query", "copy", "both", "query, beside the event")


class Case(NamedTuple):
    data: np.ndarray
    query: np.ndarray
    place: int
    families: dict[str, str]


def carrier(rng, count, name, background):
    centre = rng.uniform(0.05, 0.8)
    return {
        "full": lambda: rng.standard_normal(count),
        "as the background": lambda: background(rng, count),
        "low": lambda: band(rng, count, 0.002, rng.uniform(0.02, 0.2)),
        "middle": lambda: band(rng, count, centre / 2, centre + 0.1),
        "narrow": lambda: band(rng, count, centre, centre + 10 ** rng.uniform(-2.5, -1.3)),
        "chirp": lambda: scipy.signal.chirp(np.arange(count), 0.002, count, centre / 2),
    }[name]()


def draw(rng, length, size, backgrounds=tuple(BACKGROUNDS)):
    """Data of `length` that holds one match of a query of `size`."""
    choices = {"background": backgrounds, "shape": SHAPES, "band": BANDS, "noisy side": SIDES}
    families = {name: str(rng.choice(list(options))) for name, options in choices.items()}
    families["noise"] = str(rng.choice(["white", "as the background"]))
    background, side = BACKGROUNDS[families["background"]], families["noisy side"]
    duration = min(10 ** rng.uniform(-1.5, 0.1), 1)
    times = (np.arange(size) / size - rng.uniform(0, 1 - duration) * rng.integers(2)) / duration
    envelope = SHAPES[families["shape"]](times)
    event = envelope * carrier(rng, size, families["band"], background)
    event /= event.std()

    noise = BACKGROUNDS["white"] if families["noise"] == "white" else background
    ours, theirs = (values / values.std() for values in (noise(rng, size), noise(rng, size)))
    if side == "query, beside the event":
        ours *= 1 - 0.95 * envelope / envelope.max()
    tilt = {"copy": 0.01, "both": 10 ** rng.uniform(-0.3, 0.3)}.get(side, 100)

    def pair(amount):
        return event + amount * min(tilt, 1) * ours, event + amount / max(tilt, 1) * theirs

    target = MIN_SCORE + rng.uniform(0.001, 0.02)
    query, copy = pair(scipy.optimize.brentq(lambda a: pearson(*pair(a)) - target, 0, 1000))
    data, place = background(rng, length), int(rng.integers(length - size))
    data[place : place + size] = copy * data.std() * 10 ** rng.uniform(-1, 1)
    return Case(data.astype(np.float32), query, place, families)


def lost_hits(case, *answers):
    """The hits of a dense search that a complete answer lacks, once for each."""
    truth = dense_hits(case.data.astype(float), case.query, MIN_SCORE)
    assert truth, "the planted copy is a hit"
    return [p for hits in answers if hits.complete for p in truth if p not in hits.positions]


def height_and_floor(case):
    """The planted copy's height in the stream, with no sketch, and its probe's floor."""
    size, record = len(case.query), Entry("", len(case.data), array=case.data)
    metric, _ = SignalPearson.fit([record], [record], size, MIN_SCORE)
    prepared = metric.prepare(Query(case.query, np.zeros(size, bool), None, MIN_SCORE))
    (probe,) = NUMPY.run(prepared.probing(2 * size)).listed()
    window = metric.stream(record, 0, record.length)[case.place :][:size]
    height = (window * probe.template).sum() / np.square(probe.template).sum()
    # A floor of zero promises nothing.
    return height, probe.floor or -np.inf
