"""All of a recording is read, at the right samples, and any damage is named."""

import functools
import io
import struct
import warnings

import av
import numpy as np
import pytest
import scipy.signal
import soundfile
from oracles import sound
from recordings import bare_mp3, encoded, video

from jaxmatch import readers
from jaxmatch.readers.sound import ffmpeg
from jaxmatch.readers.sound.byte_sources import ByteSpan

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

RATE, SECONDS = 16_000, 8
SOUND = sound(np.random.default_rng(0), SECONDS, RATE)
LATE = 7 * RATE


def through_libsndfile(container, subtype=None):
    def write(samples, rate):
        content = io.BytesIO()
        soundfile.write(content, samples, rate, subtype, format=container)
        return content.getvalue()

    return write


def through_ffmpeg(container, codec):
    return lambda samples, rate: encoded(samples, rate, container, codec, bit_rate=48_000)


# For each name: its writer, and the delay that nothing in the file says to drop.
WRITERS = {
    "a.wav": (through_libsndfile("WAV"), 0),
    "a.aiff": (through_libsndfile("AIFF"), 0),
    "a.flac": (through_libsndfile("FLAC"), 0),
    "a.ogg": (through_libsndfile("OGG"), 0),
    "a.opus": (through_ffmpeg("ogg", "libopus"), 0),
    "a.mp3": (through_ffmpeg("mp3", "libmp3lame"), 0),
    "bare.mp3": (lambda samples, rate: bare_mp3(samples, rate, 0), 1105),
    "a.M4A": (through_ffmpeg("ipod", "aac"), 0),
    "a.aac": (through_ffmpeg("adts", "aac"), 1024),
    "a.mkv": (through_ffmpeg("matroska", "aac"), 0),
    "a.ts": (through_ffmpeg("mpegts", "mp2"), 481),
    "film.mp4": (lambda samples, rate: video(samples, rate, "mp4"), 0),
    "film.mkv": (lambda samples, rate: video(samples, rate, "matroska"), 0),
}


@functools.cache
def content(name):
    return WRITERS[name][0](SOUND, RATE)


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content, kind=None, column=None):
        (tmp_path / name).write_bytes(content)
        return readers.read_file(tmp_path / name, kind, readers.Reading.asked(None, column, False))

    return write_and_read


def place_of(record, start, near, reach=4000):
    """Where half a second of the sound lies in the record, by a ranged read around `near`."""
    clip = scipy.signal.resample_poly(SOUND, record.sample_rate, RATE)
    clip = clip[start * record.sample_rate // RATE :][: record.sample_rate // 2]
    window = record.data[near - reach : near + len(clip) + reach]
    window = window.reshape(len(window), -1)[:, 0]
    best = int(np.argmax(scipy.signal.correlate(window, clip, "valid")))
    assert np.corrcoef(window[best : best + len(clip)], clip)[0, 1] > 0.9
    return near - reach + best


@pytest.mark.parametrize("has_extension", [True, False])
@pytest.mark.parametrize("name", WRITERS)
def test_every_range_is_at_the_samples_that_were_encoded(read, name, has_extension):
    (record,) = read(name if has_extension else "recording", content(name))
    assert (record.kind, record.sample_rate) == ("audio", RATE)
    assert 0 <= len(record.data) - len(SOUND) < 3000
    for start in (5000, 50_001, len(SOUND) - RATE // 2):
        assert place_of(record, start, start) == start + WRITERS[name][1]


@pytest.mark.parametrize("count", [100, 800, 3000])
def test_vorbis_that_fits_in_one_page_has_about_its_own_length(read, count):
    (record,) = read("a.ogg", through_libsndfile("OGG")(SOUND[:count], 8000))
    assert count <= len(record.data) < count + 1000


def test_webm_is_read_at_the_rate_of_its_decoder(read):
    (record,) = read("a.webm", encoded(SOUND, RATE, "webm", "libopus"))
    assert (record.sample_rate, len(record.data)) == (48_000, 3 * len(SOUND))
    assert abs(place_of(record, LATE, 3 * LATE) - 3 * LATE) <= 1


@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.opus", "a.mp3", "a.M4A", "a.aac", "a.mkv"])
def test_a_late_range_is_reached_without_decoding_all_before_it(read, monkeypatch, name):
    (record,) = read(name, content(name))
    decoded, decode = [], ffmpeg.frames_of
    monkeypatch.setattr(ffmpeg, "frames_of", lambda p: decoded.append(p.size) or decode(p))
    record.data[len(SOUND) - 100 :]
    assert 0 < sum(decoded) < len(content(name)) / 2


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.opus", "a.mp3", "a.M4A", "a.mkv"])
def test_files_joined_end_to_end_are_all_read(read, name):
    (one,), (three,) = read(name, content(name)), read(f"3{name}", 3 * content(name))
    assert len(three.data) == 3 * len(one.data)
    assert place_of(three, LATE, 2 * len(one.data) + LATE) == 2 * len(one.data) + LATE


@pytest.mark.parametrize("write", [through_libsndfile("OGG"), through_libsndfile("MP3")])
def test_joined_files_may_differ_in_rate_and_channels(read, write):
    faster = scipy.signal.resample_poly(SOUND[: 3 * RATE], 2, 1)
    joined = write(SOUND, RATE) + write(np.stack([faster, faster], axis=1), 2 * RATE)
    (record,) = read("joined.ogg" if joined.startswith(b"Ogg") else "joined.mp3", joined)
    assert (record.sample_rate, len(record.data.shape)) == (RATE, 1)
    assert place_of(record, 2 * RATE, 10 * RATE) == 10 * RATE


@pytest.mark.parametrize("size", [0, 5000, 0xFFFFFFFF])
def test_the_size_in_a_wav_header_is_a_hint(read, size):
    wav = bytearray(content("a.wav"))
    wav[4:8] = wav[40:44] = struct.pack("<I", size)
    (record,) = read("a.wav", wav)
    np.testing.assert_allclose(record.data[LATE:], SOUND[LATE:], atol=1e-4)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.ogg", "a.aac"])
@pytest.mark.parametrize(
    "tag",
    [b"TAG" + bytes(125), b"ID3\3\0\0\0\0\0\x14TIT2\0\0\0\x0a\0\0\0a title\0\0"],
    ids=["ID3v1", "ID3v2"],
)
def test_a_tag_at_the_end_is_neither_sound_nor_damage(read, name, tag):
    (plain,), (tagged,) = read(name, content(name)), read(f"tagged{name}", content(name) + tag)
    assert len(tagged.data) == len(plain.data)


@pytest.mark.parametrize("is_noise", [True, False])
@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.opus", "a.mp3", "a.M4A", "a.mkv", "a.aac"])
def test_what_follows_damage_is_read_and_no_decoder_prints(read, rng, capfd, name, is_noise):
    damaged, middle = bytearray(content(name)), len(content(name)) // 2
    damaged[middle : middle + 900] = rng.bytes(900) if is_noise else bytes(900)
    with pytest.warns(UserWarning, match=f"{name}: damaged"):
        (record,) = read(name, damaged)
    # ADTS has no time stamps, and its frames vary in size, so what was lost is an estimate.
    error = place_of(record, LATE, LATE) - LATE - WRITERS[name][1]
    assert abs(error) <= (2048 if name == "a.aac" else 0)
    assert capfd.readouterr() == ("", "")


def test_damage_after_a_change_of_rate_is_named_at_its_time(read):
    faster = bytearray(WRITERS["a.aac"][0](SOUND, 2 * RATE))
    middle = len(faster) // 2
    faster[middle : middle + 2000] = bytes(2000)
    with pytest.warns(UserWarning, match=r"first at (9\.9|10\.[0-3]) s"):
        read("a.aac", content("a.aac") + faster)


@pytest.mark.parametrize("share", [0.001, 0.7])
@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("bare.mp3", "a.ts")])
def test_a_recording_that_is_cut_short_is_named(read, name, share):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read(name, content(name)[: int(share * len(content(name)))])
        except ValueError as error:
            warnings.warn(str(error), stacklevel=1)
    assert [name in str(warning.message) for warning in caught] == [True]


def test_each_sound_track_of_a_video_is_a_record(read):
    first, second = read("film.mkv", video(SOUND, RATE, "matroska", tracks=2))
    assert (first.name[-10:], second.name[-10:]) == ("film.mkv#1", "film.mkv#2")
    assert np.corrcoef(second.data[:RATE], SOUND[::-1][:RATE])[0, 1] > 0.9
    with pytest.warns(UserWarning, match="silent.mp4: it has no sound"):
        assert read("silent.mp4", video(SOUND, RATE, "mp4", tracks=0)) == []


@pytest.mark.parametrize(
    "script",
    [
        "ffconcat version 1.0\nfile a.mp3\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:8\n#EXTINF:8,\n{folder}/a.mp3\n#EXT-X-ENDLIST\n",
    ],
)
def test_ffmpeg_follows_no_list_to_another_file(read, tmp_path, monkeypatch, script):
    monkeypatch.chdir(tmp_path)
    read("a.mp3", content("a.mp3"))
    with pytest.raises(ValueError, match=r"list.mp4: it is a playlist"):
        read("list.mp4", script.format(folder=tmp_path).encode(), "audio")
    # Nor would it if the table of formats let one through.
    assert not readers.sound.has_sound(tmp_path / "list.mp4")


def test_a_name_that_looks_like_a_protocol_is_a_file(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    read("concat:a.mp3", content("a.mp3"))
    assert len(readers.read_file("concat:a.mp3")[0].data) == len(SOUND)


def test_channels_are_a_signal_or_are_chosen_or_are_iq(read):
    pair = np.float32(np.stack([SOUND, SOUND[::-1]], axis=1))
    wav = through_libsndfile("WAV", "FLOAT")(pair, RATE)
    for column, wanted in ((None, pair), (2, pair[:, 1]), ("iq", pair @ [1, 1j])):
        (record,) = read("a.wav", wav, "signal", column)
        np.testing.assert_array_equal(record.data[:], wanted)
        assert record.sample_rate == RATE


def test_tags_that_are_not_utf8_do_not_matter(tmp_path):
    path, sound = tmp_path / "a.mkv", np.arange(8000, dtype=np.int16)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("pcm_s16le", 8000, layout="mono")
        container.metadata["title"] = stream.metadata["title"] = "caf??"
        frame = av.AudioFrame.from_ndarray(sound[None], "s16", "mono")
        frame.sample_rate = 8000
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert b"caf??" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"caf??", "café!".encode("latin-1")))
    with ffmpeg.opened(path, ByteSpan(0, path.stat().st_size), 0) as stream:
        decoded = [frame.to_ndarray()[0] for frame in stream.container.decode(stream)]
    np.testing.assert_array_equal(np.concatenate(decoded), sound)
