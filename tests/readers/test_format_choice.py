"""A name chooses the reader where the first bytes are only samples, and in a zip of one file."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import obspy
import pytest
import soundfile
from radio_recordings import description, tar

import jaxmatch as jm
from jaxmatch import readers

PARTS = np.random.default_rng(0).integers(-9, 10, 6000).astype("i1")
IQ = PARTS.astype("f4").view("c8")
STARTS = {
    "gzip": b"\x1f\x8b\x08\0",
    "bzip2": b"BZh91AY&SY",
    "xz": b"\xfd7zXZ\0",
    "zstd": b"\x28\xb5\x2f\xfd",
    "zstd's padding": b"\x50\x2a\x4d\x18",
    "zip": b"PK\3\4",
    "MP3": (b"\xff\xfb" + bytes(30)) * 5,
    "WAV": b"RIFF\0\0\0\0WAVE",
    "NumPy": b"\x93NUMPY",
    "JPEG": b"\xff\xd8\xff\xe0",
    "FASTA": b">a\nACGT\n",
}

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def positions(name, query=IQ[1000:2000], **options):
    return jm.find(Path(name), query, **options).positions.tolist()


def write_zip(name, member, content):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, content)


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_named_samples_may_begin_with_any_bytes(start):
    content = start + PARTS.tobytes()[len(start) :]
    for name in "a.cs8", "a.sigmf-data":
        Path(name).write_bytes(content)
    Path("a.sigmf-meta").write_bytes(description("ci8"))
    Path("a.cs8.gz").write_bytes(gzip.compress(content))
    write_zip("a.zip", "a.cs8", content)
    for name in "a.cs8", "a.sigmf-data", "a.cs8.gz", "a.zip":
        assert positions(name) == [1000]


def test_named_samples_that_are_really_compressed_are_unpacked():
    Path("a.cs8").write_bytes(gzip.compress(PARTS.tobytes()))
    assert positions("a.cs8") == [1000]


def test_a_recording_under_the_name_of_samples_is_audio_on_request():
    sound = np.random.default_rng(0).normal(0, 0.1, 24_000)
    soundfile.write("a.cs16", sound, 16_000, format="WAV")
    assert positions("a.cs16", sound[8000:], kind="audio", sample_rate=16_000) == [8000]


def test_an_archives_first_name_and_a_tables_heading_are_no_magic():
    members = {"GIF89a.sigmf-meta": description("ci8"), "GIF89a.sigmf-data": PARTS.tobytes()}
    Path("a.sigmf").write_bytes(tar(members))
    assert positions("a.sigmf") == [1000]
    np.savetxt("a.csv", PARTS, "%d", header="GIF89a", comments="")
    assert positions("a.csv", PARTS[1000:2000] / 2) == [1000]


def test_a_sac_interval_that_spells_gzip_is_no_compression():
    obspy.Trace(PARTS.astype("f4")).write("a.sac", "SAC", byteorder="<")
    Path("a.sac").write_bytes(b"\x1f\x8b\x08\x3c" + Path("a.sac").read_bytes()[4:])
    assert positions("a.sac", PARTS[1000:2000] / 2) == [1000]


@pytest.mark.parametrize(
    ("name", "member"),
    [("a.zip", "folder/b.CS8"), ("a.cf32.zip", "b.cs8"), ("unnamed", "b.cs8"), ("a.cs8.zip", "-")],
)
def test_a_zip_of_one_file_goes_by_its_member_or_else_by_itself(name, member):
    write_zip(name, member, PARTS.tobytes())
    assert positions(name) == [1000]


def test_samples_that_are_renamed_to_another_type_are_sketched_again():
    PARTS.tofile("a.cs8")
    index = jm.Index.from_files(Path("a.cs8"), 1000)
    Path("a.cs8").rename("a.cu8")
    index.update(Path(), prune=True)
    query = (PARTS.view("u1") - np.float32(127.5)).view("c8")[1000:2000]
    hits = index.search(query, verify=False)
    assert hits.positions.tolist() == [1000]
    assert hits.scores[0] > 0.9


def test_a_zipped_fastas_member_name_says_that_it_is_dna(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("primers.fna", ">one\nGATTACA\n")
    assert [record.kind for record in readers.read_file(tmp_path / "download.zip")] == ["dna"]
