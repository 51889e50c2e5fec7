"""A video's sound is on the video's own clock, and one bad track hides no other."""

import numpy as np
import pytest
import scipy.signal
from recordings import film

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers.request import Request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

RATE = 32_000
SOUND = scipy.signal.resample_poly(np.random.default_rng(0).standard_normal(RATE // 4), 4, 1) / 8
CLIP = SOUND[RATE // 2 : 3 * RATE // 4]


@pytest.mark.parametrize("delay", [0.06, 2, 40])
@pytest.mark.parametrize(
    ("name", "picture", "codec"),
    [
        ("a.mkv", "mpeg4", "pcm_s16le"),
        ("a.mkv", "mpeg4", "aac"),
        ("a.mp4", "mpeg4", "aac"),
        ("a.mov", "mpeg4", "pcm_s16le"),
        ("a.ts", "mpeg2video", "mp2"),
        ("a.mpg", "mpeg2video", "mp2"),
        ("a.flv", "flv", "aac"),
        ("a.wmv", "wmv2", "wmav2"),
    ],
)
def test_sound_that_starts_late_has_the_videos_times(tmp_path, name, picture, codec, delay):
    film(tmp_path / name, SOUND, RATE, [codec], round(delay * RATE), picture, int(delay) + 1)
    (record,) = readers.read_file(tmp_path / name)
    first = round(delay * RATE)
    window = record.data[first : first + RATE]
    place = np.argmax(scipy.signal.correlate(window, CLIP, "valid"))
    assert abs(place - RATE // 2) <= RATE // 1000  # Most containers count milliseconds.
    assert not record.data[: first // 4].any()
    assert readers.sound.layout_may_differ(Request(tmp_path / name, name))


def test_a_picture_may_outlast_sound_that_starts_late(tmp_path):
    film(tmp_path / "a.ts", SOUND, RATE, ["mp2"], 20 * RATE, "mpeg2video", 23)
    hits = jm.find(tmp_path / "a.ts", CLIP, sample_rate=RATE)
    assert hits.seconds.tolist() == [20.5]


def test_sound_may_start_many_minutes_late(tmp_path):
    film(tmp_path / "a.mkv", SOUND, RATE, ["pcm_s16le"], 700 * RATE)
    (record,) = readers.read_file(tmp_path / "a.mkv")
    np.testing.assert_allclose(record.data[700 * RATE :], SOUND, atol=1e-4)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts"])
def test_sound_that_starts_with_the_picture_is_read_as_before(tmp_path, name):
    film(tmp_path / name, SOUND, RATE, ["aac"])
    assert not readers.sound.layout_may_differ(Request(tmp_path / name, name))


@pytest.mark.parametrize("bad", [0, 1, 2])
def test_a_track_with_no_decoder_is_named_and_the_others_are_read(tmp_path, bad):
    path, codecs = tmp_path / "a.mkv", ["flac"] * 3
    codecs[bad] = "ac3"
    film(path, SOUND, RATE, codecs)
    path.write_bytes(path.read_bytes().replace(b"A_AC3", b"A_XYZ"))
    with pytest.warns(UserWarning, match=f"a.mkv: sound track {bad + 1} .* no decoder"):
        hits = jm.find(path, CLIP, sample_rate=RATE)
        names = [record.name[-2:] for record in readers.read_file(path)]
    assert hits.positions.tolist() == [RATE // 2] * 2
    assert names == [f"#{number + 1}" for number in range(3) if number != bad]
    assert readers.sound.has_sound(path)


def test_a_track_that_its_decoder_rejects_is_named(tmp_path):
    film(path := tmp_path / "a.mkv", SOUND, RATE, ["ac3", "flac"])
    path.write_bytes(path.read_bytes().replace(b"A_AC3", b"A_DTS"))
    with pytest.warns(UserWarning, match="a.mkv: sound track 1 is left out"):
        assert jm.find(path, CLIP, sample_rate=RATE).positions.tolist() == [RATE // 2]


def test_a_video_with_no_track_to_decode_is_refused(tmp_path):
    film(path := tmp_path / "a.mkv", SOUND, RATE, ["ac3"])
    path.write_bytes(path.read_bytes().replace(b"A_AC3", b"A_XYZ"))
    with pytest.raises(ValueError, match=r"a\.mkv: FFmpeg has no decoder"):
        readers.read_file(path)


def test_a_picture_with_no_decoder_does_not_matter(tmp_path):
    film(path := tmp_path / "a.mkv", SOUND, RATE, ["flac"], RATE // 10)
    path.write_bytes(path.read_bytes().replace(b"V_MPEG4", b"V_OTHER"))
    assert jm.find(path, CLIP, sample_rate=RATE).seconds.tolist() == [0.6]
