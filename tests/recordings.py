"""Writers of the audio and video files that tests read."""

import io
from fractions import Fraction

import av
import numpy as np


def encoded(samples, rate, container, codec, options=None, bit_rate=None):
    """The bytes of a file that holds `(n,)` or `(n, channels)` samples.

    A `bit_rate` of 0 asks for a variable one.
    """
    planes = np.ascontiguousarray(np.atleast_2d(samples.T), np.float32)
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[len(planes)]
    content = io.BytesIO()
    with av.open(content, "w", container, options or {}) as file:
        stream = file.add_stream(codec, rate=rate, layout=layout)
        if bit_rate is not None:
            stream.bit_rate = bit_rate
        if bit_rate == 0:
            stream.codec_context.options = {"flags": "+qscale", "global_quality": "472"}
        frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=layout)
        frame.sample_rate, frame.pts = rate, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return content.getvalue()


def bare_mp3(samples, rate, bit_rate=None):
    """An MP3 with no header to state its length or its encoder's delay."""
    return encoded(samples, rate, "mp3", "libmp3lame", {"write_xing": "0"}, bit_rate)


def video(samples, rate, container, tracks=1):
    """The bytes of a second of black pictures, with so many tracks of mono sound."""
    content = io.BytesIO()
    with av.open(content, "w", container) as file:
        pictures = file.add_stream("mpeg4", rate=10, width=32, height=32)
        sounds = [file.add_stream("aac", rate=rate, layout="mono") for _ in range(tracks)]
        for _ in range(10):
            file.mux(
                pictures.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), "u1"), "rgb24"))
            )
        file.mux(pictures.encode(None))
        for number, stream in enumerate(sounds):
            planes = np.float32(samples[:: -1 if number else 1])[None].copy()
            frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout="mono")
            frame.sample_rate, frame.pts = rate, 0
            file.mux([*stream.encode(frame), *stream.encode(None)])
    return content.getvalue()


def film(path, samples, rate, codecs, delay=0, picture="mpeg4", seconds=1):
    """Write black pictures, and a mono track in each codec that starts `delay` samples later."""
    with av.open(str(path), "w") as file:
        pictures = file.add_stream(picture, rate=25, width=32, height=32)
        sounds = [file.add_stream(codec, rate=rate, layout="mono") for codec in codecs]
        for sound in sounds:
            sound.bit_rate = 96_000
        for number in range(25 * seconds):
            black = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), "u1"), "rgb24")
            black.pts = number
            file.mux(pictures.encode(black))
        file.mux(pictures.encode(None))
        for sound in sounds:
            frame = av.AudioFrame.from_ndarray(np.float32(samples)[None], "fltp", "mono")
            frame.sample_rate, frame.pts, frame.time_base = rate, delay, Fraction(1, rate)
            file.mux([*sound.encode(frame), *sound.encode(None)])
