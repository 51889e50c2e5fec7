"""The ways in which a clip is altered before it is aligned."""

import contextlib
import io

import av
import numpy as np
import scipy.signal
import soundfile
import soxr

OPUS_RATE = 48_000


def level(sound, like, decibels):
    """`sound`, this much louder than `like`."""
    return sound * like.std() / sound.std() * 10 ** (decibels / 20)


def phone(clip, rate):
    band = scipy.signal.butter(4, (300, 3400), "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfilt(band, clip)


def room(rng, clip, rate, seconds, decibels):
    """The clip, and a tail of noise that dies 60 dB in `seconds` and is this much stronger."""
    times = np.arange(1, int(seconds * rate)) / rate
    tail = rng.standard_normal(len(times)) * 10 ** (-3 * times / seconds)
    response = [1, *tail / np.linalg.norm(tail) * 10 ** (decibels / 20)]
    return scipy.signal.oaconvolve(clip, response)[: len(clip)]


def noisy(rng, clip, decibels):
    return clip + level(rng.standard_normal(len(clip)), clip, decibels)


def played(clip, rate, speed):
    return soxr.resample(clip, rate * speed, rate)


def at_tempo(clip, rate, tempo):
    """Faster at the same pitch, by FFmpeg's `atempo`."""
    graph, parts = av.filter.Graph(), []
    source = graph.add_abuffer(format="flt", sample_rate=rate, layout="mono")
    graph.link_nodes(source, graph.add("atempo", str(tempo)), graph.add("abuffersink")).configure()
    graph.push(as_frame(clip, rate))
    graph.push(None)
    with contextlib.suppress(av.EOFError):
        while True:
            parts.append(graph.pull().to_ndarray()[0])
    return np.concatenate(parts)


def as_frame(clip, rate):
    frame = av.AudioFrame.from_ndarray(clip[None].astype("f4"), format="flt", layout="mono")
    frame.sample_rate, frame.pts = rate, 0
    return frame


def through_opus(clip, rate, bit_rate):
    coded = io.BytesIO()
    with av.open(coded, "w", format="ogg") as file:
        stream = file.add_stream("libopus", rate=OPUS_RATE, layout="mono")
        stream.bit_rate = bit_rate
        frame = as_frame(soxr.resample(clip, rate, OPUS_RATE), OPUS_RATE)
        file.mux([*stream.encode(frame), *stream.encode(None)])
    coded.seek(0)
    return soxr.resample(*soundfile.read(coded, dtype="float32"), rate)


def with_lost_packets(rng, clip, rate):
    """Less 20 ms in each second."""
    return clip[(np.arange(len(clip)) + rng.integers(rate)) % rate >= rate // 50]


def from_moving_microphone(rng, clip, rate):
    """Up to 0.2 % off speed, to and fro in 4 s."""
    times, turn, phase = np.arange(len(clip)), 2 * np.pi / (4 * rate), rng.uniform(0, 2 * np.pi)
    places = times + 0.002 / turn * np.sin(turn * times + phase)
    fine = soxr.resample(clip, rate, 4 * rate)
    return np.interp(4 * places, np.arange(len(fine)), fine)


def conditions(rng):
    """For each name, a function of a clip, other sound as long, and their rate."""

    def sign():
        return rng.choice([-1, 1])

    return {
        "clean": lambda clip, other, rate: clip,
        "phone": lambda clip, other, rate: phone(clip, rate),
        "room": lambda clip, other, rate: noisy(rng, room(rng, clip, rate, 0.3, 0), -10),
        "far room": lambda clip, _, rate: noisy(
            rng, phone(room(rng, clip, rate, 0.6, 6), rate), -10
        ),
        "under": lambda clip, other, rate: clip + level(other, clip, 10),
        "noise": lambda clip, other, rate: noisy(rng, clip, 10),
        "half": lambda clip, other, rate: np.where(
            np.arange(len(clip)) < len(clip) / 2, clip, level(other, clip, 0)
        ),
        "100 ppm": lambda clip, other, rate: played(clip, rate, 1 + sign() * 1e-4),
        "1000 ppm": lambda clip, other, rate: played(clip, rate, 1 + sign() * 1e-3),
        "4.2 %": lambda clip, other, rate: played(clip, rate, 1 + rng.uniform(-0.042, 0.042)),
        "lost packets": lambda clip, other, rate: with_lost_packets(rng, clip, rate),
        "moving microphone": lambda clip, other, rate: from_moving_microphone(rng, clip, rate),
        "tempo 1 %": lambda clip, other, rate: at_tempo(clip, rate, 1.01),
        "tempo 4 %": lambda clip, other, rate: at_tempo(clip, rate, 1.04),
        "pitch 1 %": lambda clip, other, rate: at_tempo(played(clip, rate, 1.01), rate, 1 / 1.01),
        "Opus": lambda clip, other, rate: through_opus(clip, rate, 8000),
    }
