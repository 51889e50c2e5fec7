"""Aligning signals and audio, and the seed decoder that finds their anchors."""

import functools
import json

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr

import jaxmatch as jm
from jaxmatch.core.plan import coefficient_count
from jaxmatch.index import quantize
from jaxmatch.kinds.pattern import Variant
from jaxmatch.tasks.align import seed_decoder
from jaxmatch.tasks.align.piece_spectra import PieceSpectrum, Trial
from jaxmatch.tasks.align.probes import NARROW_BAND

RATE = 8000


def sound(rng, seconds):
    """Coloured noise whose level changes ten times a second."""
    noise = scipy.signal.lfilter([0.05], [1, -0.9], rng.standard_normal(seconds * RATE))
    return noise * np.repeat(rng.uniform(0.1, 1, 10 * seconds) ** 2, RATE // 10)


def played(samples, speed):
    return soxr.resample(samples, RATE * speed, RATE)


@pytest.fixture(scope="module")
def show():
    """A minute of sound, and its index."""
    samples = sound(np.random.default_rng(1), 60)
    return samples, jm.Index.build(samples, "4s", sample_rate=RATE)


def in_a_room(rng, clip):
    tail = rng.standard_normal(RATE // 2) * 10 ** (-6 * np.arange(RATE // 2) / RATE)
    heard = scipy.signal.fftconvolve(clip, [1, *2 * tail / np.linalg.norm(tail)])[: len(clip)]
    return scipy.signal.lfilter(*scipy.signal.butter(4, (300, 3400), "bandpass", fs=RATE), heard)


ALTERATIONS = {
    "inverted": lambda rng, clip: -clip,
    "room": in_a_room,
    "under": lambda rng, clip: clip + 3 * sound(rng, 4),
    "fast": lambda rng, clip: played(clip, 1.0019),
    "slow": lambda rng, clip: played(clip, 0.9996),
}


@pytest.mark.parametrize("name", ALTERATIONS)
def test_an_altered_clip_is_found_through_the_sketch(rng, show, name):
    samples, index = show
    query = ALTERATIONS[name](rng, samples[123_457:][: 4 * RATE])
    (row,), (alone,) = (index.align(query, verify=verify) for verify in (True, False))
    assert row.offset_seconds == pytest.approx(123_457 / RATE, abs=0.001) and row.score > 0.1
    assert row.speed == pytest.approx(4 * RATE / len(query), abs=5e-5)
    assert row.query_end - row.query_start > 0.9 * len(query)
    assert alone.offset_seconds == pytest.approx(row.offset_seconds, abs=0.005)


def test_a_splice_starts_a_row_and_so_does_a_dropped_buffer(rng, show):
    samples, index = show
    parts = [(30, 36), (36.02, 41), (10, 15)]
    query = np.concatenate(
        [*(samples[int(a * RATE) : int(b * RATE)] for a, b in parts), sound(rng, 3)]
    )
    found = index.align(query)
    rows = np.stack([found.positions, found.ends, found.query_starts, found.query_ends], 1) / RATE
    expected = [(10, 15, 10.98, 15.98), (30, 36, 0, 6), (36.02, 41, 6, 10.98)]
    assert np.allclose(rows, expected, atol=0.1) and found.speeds.tolist() == [1, 1, 1]


@pytest.mark.parametrize("shared", ["hum", "click"])
def test_unrelated_sound_gives_nothing_even_with_the_same(rng, shared):
    def recording(seconds):
        samples, times = sound(rng, seconds), np.arange(seconds * RATE) / RATE
        if shared == "hum":
            return samples + sum(0.1 * np.sin(2 * np.pi * 50 * k * times) for k in range(1, 20))
        samples[RATE : RATE + 800] = np.random.default_rng(2).standard_normal(800)
        return samples

    assert [len(jm.align(recording(8), recording(4), sample_rate=RATE)) for _ in "ab"] == [0, 0]


@pytest.mark.smoke
@hypothesis.settings(max_examples=12)
@hypothesis.given(st.integers(0, 2**32), st.floats(-0.02, 0.02), st.integers(-2000, 2000))
def test_the_speed_and_the_overlap_of_a_signal_are_measured(seed, change, start):
    rng = np.random.default_rng(seed)
    scene = rng.standard_normal(20_000)
    query = played(scene[4000 + start :][:6000], 1 + change)
    noise = rng.standard_normal(16_000)
    (row,) = jm.align(scene[4000:] + noise, query, max_speed_change=0.02)
    assert row.speed == pytest.approx(1 + change, abs=1e-4)
    assert row.position - row.speed * row.query_start == pytest.approx(start, abs=1.5)
    assert np.allclose((row.position, row.end), (max(start, 0), start + 6000), atol=100)


def test_an_exact_signal_has_exact_ends_and_inverted_ones_are_asked_for(rng):
    data = rng.standard_normal(50_000)
    data[30_000:34_000] = -data[1000:5000]
    data[2000:2100] = np.nan
    (row,) = jm.align(data, data[1000:5000])
    assert row[1:5] == (1000, 5000, 0, 4000) and row.speed == 1 and row.score > 0.9
    both = jm.align(data, data[1000:5000], either_sign=True)
    assert both.positions.tolist() == [1000, 30_000] and both.scores[1] < -0.8


@pytest.mark.parametrize("channels", [(), (3,)])
def test_a_noisy_coloured_signal_off_speed(rng, channels):
    data = scipy.signal.lfilter([1], [1, -0.95], rng.standard_normal((40_000, *channels)), axis=0)
    query = played(data[9000:15_000], 1.0015)
    (row,) = jm.align(data, query + query.std() * rng.standard_normal(query.shape), kind="signal")
    assert row.position - row.speed * row.query_start == pytest.approx(9000, abs=2)
    assert row.speed == pytest.approx(1.0015, abs=3e-4) and row.end - row.position > 5500


@pytest.mark.parametrize("asked", [2e-3, "2kHz"])
def test_a_burst_off_its_carrier(rng, asked):
    data = rng.standard_normal(100_000).view(complex)
    query = data[7000:11_000] * np.exp(2j * np.pi * (0.3 + 1.37e-3 * np.arange(4000)))
    options = {"kind": "signal", "sample_rate": 10**6}
    (row,) = jm.align(data, query, max_frequency_offset=asked, **options)
    assert (row.position, row.frequency_offset) == (7000, pytest.approx(-1.37e-3, abs=5e-6))
    # Short pieces hold a small offset unasked, but not a large one.
    (row,) = jm.align(data, query, **options)
    assert (row.position, row.frequency_offset) == (7000, pytest.approx(-1.37e-3, abs=5e-5))
    assert len(jm.align(data, query * np.exp(0.1j * np.arange(4000)), **options)) == 0


def aligned_from_the_sketch(index, query, start, **options):
    """With no block scanned, and from the sketch alone too. Returns the two rows."""
    answers = [index.align(query, verify=verify, **options) for verify in (True, False)]
    assert [(len(found), found.complete, found.reason) for found in answers] == [(1, True, "")] * 2
    rows = [found[0] for found in answers]
    for row in rows:
        assert row.position - row.speed * row.query_start == pytest.approx(start, abs=4)
    return rows


@pytest.mark.parametrize("channels", [(), (3,)])
def test_the_seed_decoder_finds_a_coloured_signal_off_speed_and_tells_its_sign(rng, channels):
    data = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((120_000, *channels)), axis=0)
    index, query = jm.Index.build(data, 8000), played(data[90_001:98_001], 1.0015)
    query += 0.1 * query.std() * rng.standard_normal(query.shape)
    for row in aligned_from_the_sketch(index, query, 90_001):
        assert row.speed == pytest.approx(1.0015, abs=5e-4) and row.score > 0.3
    assert [len(index.align(-query, verify=verify)) for verify in (True, False)] == [0, 0]
    for row in aligned_from_the_sketch(index, -query, 90_001, either_sign=True):
        assert row.score < -0.3


def test_the_seed_decoder_finds_a_burst_off_its_carrier(rng):
    data = rng.standard_normal(240_000).view(complex)
    query = data[70_000:78_000] * np.exp(2j * np.pi * (0.3 + 7.7e-4 * np.arange(8000)))
    index = jm.Index.build(data, 8000)
    for row in aligned_from_the_sketch(index, query, 70_000, max_frequency_offset=1e-3):
        assert row.frequency_offset == pytest.approx(-7.7e-4, abs=4e-5)
    assert len(index.align(query * np.exp(0.1j * np.arange(8000)))) == 0


def test_the_command_syncs_two_recorders(rng, command):
    scene = sound(rng, 70)
    soundfile.write("camera.wav", scene[: 50 * RATE] + 0.5 * sound(rng, 50), RATE)
    soundfile.write("phone.flac", soxr.resample(scene[20 * RATE :], RATE, 11_025 / 1.00004), 11_025)
    output = command("align", "camera.wav", "phone.flac", "--format", "json", "--plot", "a.png")[1]
    (hit,) = json.loads(output)["hits"]
    assert hit["offset_seconds"] == pytest.approx(-20 / 1.00004, abs=2e-4)
    assert hit["speed"] == pytest.approx(1 / 1.00004, abs=3e-6)
    assert (hit["start"], hit["query_end"]) == (0, 50 * RATE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_speed_change": 0.2}, "at most 0.1"),
        ({"max_speed_change": -0.01}, "must lie in"),
        ({"max_speed_change": "5 knots"}, "must look like"),
        ({"max_frequency_offset": 0.01}, "only to complex"),
        ({"max_frequency_offset": 5000}, "cycles a sample"),
        ({"max_frequency_offset": "5kHz"}, "no sample rate"),
        ({"query": np.ones(1000)}, "constant"),
    ],
)
def test_what_makes_no_sense_is_refused(rng, options, message):
    data = rng.standard_normal(5000)
    with pytest.raises(ValueError, match=message):
        jm.align(**{"data": data, "query": data[:1000]} | options)


def test_a_variants_multipliers_are_the_spectrum_of_the_altered_piece(rng):
    piece, frequencies = rng.standard_normal(1000).view(complex), rng.uniform(-0.4, 0.4, 300)
    times = (np.arange(500) - 250) * 1.05
    altered = piece * np.exp(2j * np.pi * 0.03 * times)
    spectrum = np.exp(-2j * np.pi * np.outer(frequencies, times)) @ altered
    multipliers = PieceSpectrum(piece).multipliers(
        Trial(Variant("", 1.05, 0.03), 1.0), frequencies, 0
    )
    products = spectrum * multipliers
    assert products.mean() == pytest.approx(1, abs=0.15)
    assert abs(products.sum()) > 0.99 * np.abs(products).sum()


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_seed_decoder_lowers_for_gpu_and_tpu(is_complex):
    plan = jm.make_plan(2**20, 2**14, min_score=0.3)
    view = seed_decoder.SketchView(
        plan, is_complex, is_smooth=True, band=1.0 if is_complex else NARROW_BAND
    )
    rows = jax.ShapeDtypeStruct(
        (2, quantize.packed_size(coefficient_count(plan, is_complex))), "i1"
    )
    probes = jax.ShapeDtypeStruct((4, len(view.frequencies())), "c8")
    batch = rows, jax.ShapeDtypeStruct((2,), bool)
    gains = jax.ShapeDtypeStruct(probes.shape[1:], "f4")
    program = jax.jit(functools.partial(seed_decoder.probe_blocks, view))
    with jax.enable_x64(is_complex):
        exported = jax.export.export(program, platforms=("cuda", "tpu"))(batch, probes, gains)
    assert exported.out_avals[0].shape == (2, 4, view.seeds)
    assert "f64" not in exported.mlir_module()
