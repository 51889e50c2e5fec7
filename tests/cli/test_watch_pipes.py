"""`watch` on a pipe gives the hits and times that `find` gives on the same bytes in a file."""

import functools
import io
import json
import os
import pickle
import threading
import zipfile
from pathlib import Path

import av
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.io
import soundfile
import soxr
from oracles import sound
from recordings import bare_mp3, encoded

import jaxmatch as jm

pytestmark = [
    pytest.mark.smoke,
    pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes"),
]

RATE = 16_000
JINGLE = sound(np.random.default_rng(0), 1, RATE)
SHOW = np.concatenate([sound(np.random.default_rng(1), 4, RATE), JINGLE, np.zeros(RATE // 2)])
SHOW_SECONDS, JINGLE_SECOND = 5.5, 4


def libsndfile(container, subtype=None):
    def write(samples, rate):
        soundfile.write(content := io.BytesIO(), samples, rate, subtype, format=container)
        return content.getvalue()

    return write


def ffmpeg(container, codec, **options):
    return lambda samples, rate: encoded(samples, rate, container, codec, options, 64_000)


def recorder_wav(samples, rate):
    """A WAV whose writer could not go back to state its size, and that ends in a tag."""
    content = bytearray(libsndfile("WAV")(samples, rate))
    content[4:8] = content[40:44] = b"\xff" * 4
    return bytes(content) + b"TAG" + bytes(125)


# Recordings of one family can be joined end to end.
FAMILIES = {
    "uncompressed": [
        libsndfile("WAV"),
        libsndfile("WAV", "PCM_24"),
        libsndfile("WAV", "MS_ADPCM"),
        libsndfile("AIFF", "PCM_24"),
        libsndfile("AIFF", "IMA_ADPCM"),
        libsndfile("AU", "ULAW"),
        libsndfile("CAF", "FLOAT"),
        libsndfile("W64"),
        libsndfile("RF64"),
        libsndfile("NIST"),
        recorder_wav,
    ],
    "ogg": [libsndfile("OGG"), ffmpeg("ogg", "libopus"), ffmpeg("ogg", "flac")],
    "flac": [libsndfile("FLAC"), libsndfile("FLAC", "PCM_24")],
    "mp3": [ffmpeg("mp3", "libmp3lame"), lambda samples, rate: bare_mp3(samples, rate, 64_000)],
    "adts": [ffmpeg("adts", "aac")],
    "matroska": [ffmpeg("matroska", "aac"), ffmpeg("webm", "libopus"), ffmpeg("matroska", "flac")],
    "mp4": [
        ffmpeg("ipod", "aac"),
        ffmpeg("mp4", "aac", movflags="empty_moov", frag_duration="500000"),
    ],
    "ts with mp2": [ffmpeg("mpegts", "mp2")],
    "ts with aac": [ffmpeg("mpegts", "aac")],
}


@functools.cache
def recording(family, writer, rate, channels):
    samples = soxr.resample(SHOW, RATE, rate)
    return FAMILIES[family][writer](np.tile(samples[:, None], channels), rate)


def joined(family, forms, fault, place, size):
    """Recordings of these forms end to end. `place` and `size` choose where the fault lies."""
    parts = [bytearray(recording(family, *form)) for form in forms]
    if fault != "none":
        part = parts[place % len(parts)]
        start = len(part) * place // 100
        # Whole frames of any uncompressed recording here, and whole packets of MPEG-TS.
        count = 24 * 47 * size
        noise = np.random.default_rng(start).bytes(count)
        part[start : start + count] = {"noise": noise, "zeros": bytes(count), "loss": b""}[fault]
    return b"".join(parts)


@pytest.fixture
def both(watch, command):
    """The rows and messages of `find` on some bytes in a file, and of `watch` on them in a pipe."""
    soundfile.write("jingle.wav", JINGLE, RATE)

    def run(content, query="jingle.wav", *flags, name="air.wav"):
        Path(name).write_bytes(content)
        _, out, file_messages = command("find", query, name, "--format", "json", "--scan", *flags)
        _, rows, pipe_messages = watch(content, query, *flags)
        return json.loads(out)["hits"] if out else [], file_messages, rows, pipe_messages

    return run


def seconds(rows):
    return [row["start_seconds"] for row in rows]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_pipe_and_a_file_agree_over_containers_codecs_joints_and_losses(both, family):
    writers = st.integers(0, len(FAMILIES[family]) - 1)
    form = st.tuples(writers, st.sampled_from([16_000, 24_000, 48_000]), st.sampled_from([1, 2]))

    @hypothesis.settings(max_examples=6)
    @hypothesis.given(
        forms=st.lists(form, min_size=1, max_size=3),
        fault=st.sampled_from(["none", "noise", "zeros", "loss"]),
        place=st.integers(20, 45),
        size=st.integers(1, 3),
    )
    def check(forms, fault, place, size):
        content, count = joined(family, forms, fault, place, size), len(forms)
        in_file, file_messages, in_pipe, pipe_messages = both(content)
        # A pipe keeps its first rate and a file its commonest, so each rounds to its own samples.
        assert seconds(in_pipe) == pytest.approx(seconds(in_file), abs=3 / RATE), pipe_messages
        assert ("warning" in pipe_messages) >= ("warning" in file_messages)
        if fault == "none":
            planted = JINGLE_SECOND + SHOW_SECONDS * np.arange(count)
            # Encoders add a delay and padding, which not every container states.
            assert seconds(in_pipe) == pytest.approx(planted, abs=0.2 * count)
            assert pipe_messages == file_messages.replace("air.wav", "pipe")

    check()


def test_many_changes_of_rate_do_not_add_up_to_a_drift(both):
    write, rng = libsndfile("WAV"), np.random.default_rng(0)
    parts = [write(rng.uniform(-0.1, 0.1, rate // 100), rate) for rate in [RATE, 44_100] * 50]
    _, _, (row,), messages = both(b"".join(parts) + write(SHOW, RATE))
    assert (row["start_seconds"], messages) == (1 + JINGLE_SECOND, "")


def broadcast(tracks, codec="mp2", lost=(0, 0), pictures=False):
    """MPEG-TS with these sound tracks, without the packets that begin within `lost` seconds."""
    rng = np.random.default_rng(0)
    with av.open(content := io.BytesIO(), "w", "mpegts", {"max_delay": "700000"}) as file:
        sounds = [file.add_stream(codec, rate=RATE, layout="mono") for _ in tracks]
        packets = []
        if pictures:
            video = file.add_stream("mpeg2video", rate=25, width=160, height=128)
            video.bit_rate = 2_000_000
            for number in range(len(tracks[0]) * 25 // RATE):
                picture = av.VideoFrame.from_ndarray(rng.integers(0, 256, (128, 160, 3), "u1"))
                picture.pts = number
                packets += video.encode(picture)
        for stream, samples in zip(sounds, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(np.float32(samples)[None], "fltp", "mono")
            frame.sample_rate, frame.pts = RATE, 0
            packets += [*stream.encode(frame), *stream.encode(None)]
        for packet in sorted(packets, key=lambda packet: packet.dts * packet.time_base):
            if not lost[0] <= packet.pts * packet.time_base < lost[1]:
                file.mux(packet)
    return content.getvalue()


@pytest.mark.parametrize("share_missed", [0, 0.3])
def test_television_is_heard_from_its_start_or_from_any_byte(both, share_missed):
    content = broadcast([SHOW], pictures=True)
    in_file, _, in_pipe, _ = both(content[int(share_missed * len(content)) :])
    assert seconds(in_pipe) == seconds(in_file)
    assert seconds(in_pipe) == pytest.approx([JINGLE_SECOND - share_missed * SHOW_SECONDS], abs=0.8)


def test_a_lost_segment_is_named_and_moves_no_later_time(both):
    (whole,), (after_loss,), messages = (
        both(broadcast([SHOW]))[2],
        *both(broadcast([SHOW], lost=(1, 3)))[2:],
    )
    assert after_loss["start"] == whole["start"]
    assert "pipe: damaged, or missing some sound, first at 1." in messages


def test_each_sound_track_is_watched(both):
    in_file, _, in_pipe, _ = both(broadcast([SHOW, np.roll(SHOW, -2 * RATE)]))
    assert sorted((row["record"], row["start"]) for row in in_pipe) == [
        (row["record"].replace("air.wav", "pipe"), row["start"]) for row in in_file
    ]
    assert [row["record"] for row in in_file] == ["air.wav#1", "air.wav#2"]


def test_a_decoder_that_gives_up_is_an_error_after_the_rows_before_it(both, watch):
    status, rows, messages = watch(broadcast([SHOW]) + broadcast([SHOW], "aac"), "jingle.wav")
    assert (status, len(rows)) == (2, 1)
    assert "pipe: its sound cannot be decoded beyond 5.5 s" in messages


def test_a_header_of_text_is_passed_over_whatever_its_length(both):
    for rate in (8000, RATE):  # The header states the rate in digits.
        content = libsndfile("PVF")(soxr.resample(SHOW, RATE, rate), rate)
        in_file, _, in_pipe, messages = both(content)
        assert seconds(in_pipe) == seconds(in_file) == [pytest.approx(JINGLE_SECOND, abs=1e-3)]
        assert "warning" not in messages


def test_the_first_samples_of_a_wav_are_searched_while_the_pipe_is_open(both, command, monkeypatch):
    """The pipe stays open until a row has been printed, and holds too little for a look ahead."""
    os.mkfifo("recorder")
    printed, in_time = threading.Event(), []
    monkeypatch.setattr("builtins.print", lambda *_, **__: printed.set())

    def record():
        with open("recorder", "wb", 0) as pipe:
            pipe.write(
                recorder_wav(soxr.resample(np.r_[JINGLE, SHOW[:RATE]], RATE, 8000), 8000)[:-128]
            )
            in_time.append(printed.wait(60))

    (recorder := threading.Thread(target=record)).start()
    command("watch", "jingle.wav", "--stream", "recorder", "--max-delay", "0.5s")
    recorder.join()
    assert in_time == [True]


VALUES = np.random.default_rng(0).standard_normal(6000).round(4)


def dated_table(minutes, form="%Y-%m-%dT%H:%M:%SZ"):
    times = (np.datetime64("2026-03-10T00:00:00") + np.timedelta64(60, "s") * minutes).tolist()
    lines = [f"{time:{form}},{value}\n" for time, value in zip(times, VALUES, strict=True)]
    return "".join(["time,watts\n", *lines]).encode()


def trace(form):
    obspy = pytest.importorskip("obspy")
    stats = {"sampling_rate": 1 / 60, "starttime": "2026-03-10", "channel": "UHZ"}
    obspy.Trace(np.float32(VALUES), stats).write(content := io.BytesIO(), form)
    return content.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: dated_table(np.arange(6000)),
        lambda: dated_table(np.arange(6000), "%d/%m/%Y %H:%M"),
        lambda: trace("MSEED"),
        lambda: trace("SAC"),
    ],
    ids=["iso", "day first", "miniSEED", "SAC"],
)
def test_a_dated_table_or_trace_gives_times(both, command, make):
    np.save("cycle.npy", VALUES[4500:4800])
    (in_file,), _, (in_pipe,), messages = both(
        make(), "cycle.npy", "--kind", "signal", name="meter"
    )
    (streamed,) = command("watch", "cycle.npy", "--stream", "meter", "--format", "json")[
        1
    ].splitlines()
    for row in in_file, in_pipe, json.loads(streamed):
        assert (row["time"], row["start_seconds"]) == ("2026-03-13T03:00:00.000000000Z", 270_000)
    assert messages == ""


def test_a_table_whose_times_turn_uneven_says_so_and_gives_no_wrong_time(watch):
    np.save("cycle.npy", VALUES[5500:5800])
    _, (row,), messages = watch(dated_table(np.r_[:5000, 6000:7000]), "cycle.npy")
    assert (row["start"], row["time"]) == (5500, None) and "no longer evenly spaced" in messages


@pytest.mark.parametrize("form", ["npz", "mat", "zip", "planar npy"])
def test_a_format_that_needs_seeking_is_searched_when_the_pipe_ends(watch, form):
    samples, content = VALUES, io.BytesIO()
    if form == "npz":
        np.savez(content, level=samples)
    elif form == "mat":
        scipy.io.savemat(content, {"level": samples})
    elif form == "zip":
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("level.csv", "\n".join(map(str, samples)))
    else:
        samples = VALUES.reshape(2, -1).T
        np.save(content, samples.T)
    np.save("cycle.npy", samples[700:1000])
    status, rows, messages = watch(content.getvalue(), "cycle.npy")
    assert (status, [row["start"] for row in rows], messages) == (0, [700], "")


@pytest.mark.parametrize("options", [{"sample_rate": RATE}, {"kind": "signal"}, {}], ids=str)
@pytest.mark.parametrize("wrap", [bytes, bytearray, memoryview])
def test_raw_bytes_are_refused_unless_the_queries_are_bytes(options, wrap):
    clip = np.int16(JINGLE * 30_000)
    watcher = jm.Watcher({"clip": clip}, **options)
    with pytest.raises(TypeError, match="frombuffer"):
        watcher.feed(wrap(clip.tobytes()))
    watcher = pickle.loads(pickle.dumps(watcher))
    assert [row.position for row in watcher.feed(clip) + watcher.close()] == [0]


def test_a_signal_of_bytes_may_be_fed_as_bytes(rng):
    stream = rng.integers(256, size=3000, dtype="u1")
    watcher = jm.Watcher({"burst": stream[1000:1500]}, kind="signal")
    assert [row.position for row in watcher.feed(stream.tobytes()) + watcher.close()] == [1000]
