"""Uncompressed recordings give all their sound and nothing else, whatever size they state."""

import io
import struct

import numpy as np
import pytest
import soundfile
from recordings import encoded

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers.request import Request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

RATE = 8000
A, B = np.random.default_rng(0).integers(-9000, 9000, (2, 4001)) / 32_768
ID3V1 = b"TAG" + b"a title".ljust(125)
ID3V2 = b"ID3\3\0\0\0\0\0\x14TIT2\0\0\0\x0a\0\0\0a title\0\0"
# For each container: the name before its size, the bytes from there to the size, and its type.
SIZES = {
    "WAV": (b"data", 4, "<I"),
    "RIFX": (b"data", 4, ">I"),
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "AIFC": (b"SSND", 4, ">I"),
    "SVX": (b"BODY", 4, ">I"),
    "AU": (b".snd", 8, ">I"),
    "CAF": (b"data", 4, ">Q"),
}
CONTAINERS = [*SIZES, "NIST", "VOC", "PAF", "IRCAM", "PVF", "AVR"]
CHUNKS = {
    "WAV": b"LIST\x05\0\0\0INFO!\0own \2\0\0\0ab",
    "RIFX": b"LIST\0\0\0\4INFO",
    "RF64": b"LIST\4\0\0\0INFO",
    "W64": bytes(6) + b"levl" + bytes(range(12)) + struct.pack("<Q", 64) + bytes(40),
    "AIFF": b"ANNO\0\0\0\5notes\0ID3 " + struct.pack(">I", len(ID3V2)) + ID3V2,
    "CAF": b"free" + struct.pack(">Q", 12) + bytes(12),
}


def written(samples, container, subtype="PCM_16", rate=RATE):
    variants = {"RIFX": ("BIG", "WAV"), "AIFC": ("LITTLE", "AIFF")}
    content = io.BytesIO()
    soundfile.write(content, samples, rate, subtype, *variants.get(container, (None, container)))
    return content.getvalue()


def stating(size, container, subtype="PCM_16"):
    content, (name, offset, form) = bytearray(written(A, container, subtype)), SIZES[container]
    struct.pack_into(
        form, content, content.index(name) + offset, size % 256 ** struct.calcsize(form)
    )
    return bytes(content)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.wav"


def samples_of(path, content):
    path.write_bytes(content)
    (record,) = readers.read_file(path)
    return record.data[:]


@pytest.mark.parametrize("tag", [b"", ID3V1, ID3V2], ids=["bare", "ID3v1", "ID3v2"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_joined_recordings_are_all_read(path, container, tag):
    content = written(A, container) + tag + written(B, container) + tag
    np.testing.assert_array_equal(samples_of(path, content), np.r_[A, B])


def test_joined_recordings_may_differ_in_container_rate_and_channels(path):
    faster = written(np.zeros((2000, 2)), "AIFF", "PCM_24", 2 * RATE)
    path.write_bytes(written(A, "WAV") + faster + written(B, "CAF", "FLOAT"))
    assert jm.find(path, B, sample_rate=RATE).positions.tolist() == [len(A) + 1000]


@pytest.mark.parametrize("size", [0, 3001, -1])
@pytest.mark.parametrize("container", SIZES)
def test_a_stale_size_hides_no_sound(path, container, size):
    stale = stating(size, container)
    np.testing.assert_array_equal(samples_of(path, stale), A)
    np.testing.assert_array_equal(samples_of(path, stale + ID3V1), A)
    np.testing.assert_array_equal(samples_of(path, stale + written(B, container)), np.r_[A, B])


@pytest.mark.parametrize("size", [10_000, 10**6])
@pytest.mark.parametrize("container", SIZES)
def test_a_size_that_is_too_large_hides_no_later_recording(path, container, size):
    with pytest.warns(UserWarning, match="cut short"):
        found = samples_of(path, stating(size, container) + written(B, container))
    np.testing.assert_array_equal(found, np.r_[A, B])


@pytest.mark.parametrize("container", CHUNKS)
def test_chunks_after_the_sound_are_neither_sound_nor_damage(path, container):
    content = written(A, container) + CHUNKS[container]
    np.testing.assert_array_equal(samples_of(path, content), A)
    np.testing.assert_array_equal(samples_of(path, 2 * content), np.r_[A, A])


@pytest.mark.parametrize("container", ["WAV", "AIFF", "AU"])
def test_bytes_that_are_left_unread_are_counted(path, container):
    flac = written(B, "FLAC")
    with pytest.warns(UserWarning, match=f"a.wav: {len(flac):,} bytes .* left unread"):
        np.testing.assert_array_equal(samples_of(path, written(A, container) + flac), A)


def test_an_index_of_format_1_is_known_to_lack_a_joined_recording(path):
    path.write_bytes(written(A, "AU") + written(B, "AU"))
    request = Request(path, path.name)
    (track,) = readers.sound.read_as_format_1(request)
    assert len(track.data) == len(A)
    assert "only 0.5 s of its 1.0 s" in readers.sound.shortfall(request, len(A), RATE)


def test_a_voc_of_many_blocks_gives_only_its_sound(path):
    sound = np.tile(A, 3)
    content = encoded(sound, RATE, "voc", "pcm_s16le")
    np.testing.assert_array_equal(samples_of(path, content), sound)


@pytest.mark.parametrize("container", [*CONTAINERS, "FLAC", "MP3"])
def test_only_irregular_files_were_read_otherwise_before(path, container):
    content = written(A, container, None if container == "MP3" else "PCM_16")
    for copies in 1, 2:
        path.write_bytes(copies * content)
        is_irregular = copies > 1 and container in CONTAINERS
        assert readers.sound.layout_may_differ(Request(path, path.name)) == is_irregular
