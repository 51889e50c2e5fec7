"""Clips are found whatever their rate, channels, level and codec."""

import numpy as np
import pytest
import scipy.signal
import soundfile
from oracles import sound

import jaxmatch as jm

RATE, SECONDS = 24_000, 4


@pytest.fixture(scope="module")
def recording():
    return sound(np.random.default_rng(1), 40, RATE)


def clip_of(recording, start):
    return recording[int(start * RATE) :][: SECONDS * RATE]


def index_of(data):
    return jm.Index.build(data, f"{SECONDS}s", sample_rate=RATE)


def check(index, clip, seconds, **options):
    """The sketch alone finds the clip within 1 ms, and verification within a sample."""
    hits, alone = (index.search(clip, verify=verify, **options) for verify in (True, False))
    assert hits.seconds == pytest.approx([seconds], abs=1.01 / RATE)
    assert alone.seconds == pytest.approx([seconds], abs=1e-3)
    assert (hits.dense_fraction, alone.complete) == (0, True)
    return hits[0]


@pytest.mark.smoke
@pytest.mark.parametrize("rate", [8000, 22_050, 48_000])
def test_a_clip_at_another_rate_level_and_channel_count(recording, rate):
    clip = scipy.signal.resample_poly(clip_of(recording, 12.3456), rate, RATE)
    stereo = (np.stack([clip, 0.5 * clip], axis=1) * 20_000).astype(np.int16)
    hit = check(index_of(recording), stereo, 12.3456, sample_rate=rate)
    assert (hit.position, hit.end - hit.position) == (int(12.3456 * RATE), SECONDS * RATE)


def test_an_array_needs_its_rate_if_the_records_differ_in_theirs(recording):
    index, clip = index_of(recording), clip_of(recording, 3)
    index.add(recording[::2], "halved", sample_rate=RATE // 2)
    with pytest.raises(ValueError, match="sample_rate"):
        index.search(clip)
    assert index.search(clip, sample_rate=RATE).positions.tolist() == [3 * RATE, 3 * RATE // 2]


def test_a_clip_in_noise_as_loud_as_itself(rng, recording):
    clip = clip_of(recording, 20)
    hit = check(index_of(recording), clip + clip.std() * rng.standard_normal(len(clip)), 20)
    assert hit.score == pytest.approx(0.5**0.5, abs=0.01)


def test_opposite_phase_and_inverted_polarity(recording):
    opposed = np.stack([recording, -recording], axis=1)
    for data in (recording, opposed):
        for clip in (-clip_of(recording, 7), clip_of(opposed, 7)):
            assert check(index_of(data), clip, 7).score > 0.999


@pytest.mark.parametrize("start", [-SECONDS / 10, 20 - 0.9 * SECONDS])
def test_a_clip_that_overhangs_the_recording_by_a_tenth(recording, start):
    index = index_of({"before": recording[::-1][: 15 * RATE], "it": recording[RATE : 21 * RATE]})
    hit = check(index, clip_of(recording, 1 + start), start)
    assert (hit.record, round(hit.score, 3)) == ("it", 1)


def test_silence_and_other_recordings_give_no_hit(rng, recording):
    quiet = recording.copy()
    quiet[5 * RATE : 30 * RATE] = 0
    index = index_of(quiet)
    check(index, clip_of(quiet, 31), 31)
    assert len(index.search(sound(rng, SECONDS, RATE))) == 0
    with pytest.raises(ValueError, match="constant"):
        index.search(clip_of(quiet, 10))


def test_the_band_that_is_sketched_follows_the_data(rng, recording):
    high = scipy.signal.butter(12, (5000, 7500), "bandpass", fs=RATE, output="sos")
    birdsong = scipy.signal.sosfilt(high, rng.standard_normal(len(recording)))
    both = jm.Index.merge([index_of(birdsong), index_of(recording)])
    assert both.plan.query_length > index_of(recording).plan.query_length
    clip = clip_of(birdsong, 9)
    check(index_of(birdsong), clip + clip.std() * rng.standard_normal(len(clip)), 9)
    assert both.search(clip).seconds.tolist() == [9]


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
def test_a_hit_late_in_a_file_is_verified_at_the_right_sample(tmp_path, recording, suffix):
    path = tmp_path / f"Café song.{suffix.upper()}"
    with soundfile.SoundFile(path, "w", RATE, 1) as file:
        for piece in np.array_split(recording, 40):
            file.write(piece)
    decoded = soundfile.read(path)[0]
    start = len(decoded) - SECONDS * RATE - 777
    index = jm.Index.from_files(tmp_path, f"{SECONDS}s")
    hit = check(index, decoded[start:][: SECONDS * RATE], start / RATE)
    assert (hit.record, hit.position, round(hit.score, 4)) == (str(path), start, 1)
    # The original, as it was before the codec.
    assert len(index.search(clip_of(recording, 35), verify=False)) == 1
