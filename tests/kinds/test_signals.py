"""Searches of real and complex signals, against Pearson's formula and planted answers."""

import events
import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_from_the_sketch, coloured, dense_hits, pearson, plant

import jaxmatch as jm
from jaxmatch.backend import platforms
from jaxmatch.backend.runner import NUMPY, rounded_length
from jaxmatch.data.sources import Span
from jaxmatch.index.sketching import sketch_encoded
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.correlation import GROUP, Tiles, slide
from jaxmatch.metrics.pearson import scan_bounds
from jaxmatch.metrics.pearson.metric import SignalPearson
from jaxmatch.metrics.pearson.scan import channel_scores, pearson_query
from jaxmatch.metrics.pearson.scores import standardised
from jaxmatch.metrics.tiling import Tiling
from jaxmatch.old_formats.signals import WhitenedSignal

M, LENGTH = 8000, 1_100_003
STARTS = [0, 200_000, 490_000, LENGTH - M]


@pytest.fixture
def query(rng):
    return coloured(rng, M)


@pytest.fixture
def signal(rng, query):
    """Coloured noise with noisy, scaled copies at both ends and across a block's edge."""
    data = coloured(rng, LENGTH)
    for start, gain in zip(STARTS, (1, 0.3, 4, 1), strict=True):
        plant(data, gain * (query + 0.6 * query.std() * rng.standard_normal(M)), [start])
    return data


def check(data, query, starts=STARTS, **options):
    """The sketch alone finds `starts`, and verification gives their true scores."""
    index = jm.Index.build(data, M, min_score=0.7)
    hits = index.search(query, **options)
    assert_from_the_sketch(hits, starts)
    assert_from_the_sketch(index.search(query, verify=False, **options), starts)
    assert (np.abs(hits.scores) <= 1).all()
    return hits


@pytest.mark.smoke
def test_scores_are_pearsons(signal, query):
    expected = [pearson(signal[start : start + M], query) for start in STARTS]
    np.testing.assert_allclose(check(signal, query).scores, expected, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(8, 60), st.booleans(), st.booleans(), st.booleans())
def test_dense_scores_equal_the_formula(seed, size, is_complex, has_gaps, has_spike):
    rng = np.random.default_rng(seed)
    data, query = (rng.standard_normal((n, 2)) @ [1, 1j if is_complex else 0] for n in (200, size))
    data[rng.integers(200)] += 1e8 * has_spike
    if has_gaps:
        data[rng.integers(200, size=3)] = query[rng.integers(size)] = np.nan
    expected = [pearson(data[start : start + size], query) for start in range(201 - size)]
    scores = channel_scores(pearson_query(None, standardised(query)[:, None]), data + 1000)[0]
    np.testing.assert_allclose(scores[0], expected, atol=1e-5)


def test_only_copies_at_the_threshold_count(signal, query):
    scores = check(signal, query).scores
    hits = jm.Index.build(signal, M, min_score=0.7).search(query, min_score=np.median(scores))
    assert hits.scores.tolist() == [score for score in scores if score > np.median(scores)]


def test_an_absent_or_inverted_query(rng, signal, query):
    check(signal, coloured(rng, M), [])
    check(signal, -query, [])


@pytest.mark.parametrize("fault", ["spike", "NaN", "inf", "offset", "drift", "levels", "silence"])
def test_faults_in_the_data_change_no_hit(signal, query, fault):
    if fault == "spike":
        signal[[M + 3, 199_990, 700_000]] = 1e8
    elif fault in ("NaN", "inf"):
        signal[M:20_000] = signal[203_000:203_010] = signal[600_000] = float(fault)
    elif fault == "offset":
        signal += 1e9
    elif fault == "drift":
        signal += 30 * np.sin(np.arange(LENGTH) / 200_000)
    elif fault == "levels":
        signal[100_000:300_000] *= 1e-6
        signal[300_000:600_000] *= 1e5
    else:
        signal[M:200_000] = signal[510_000 : LENGTH - M] = 0
    check(signal, query)


FORMS = {
    "tiny": lambda x: (x * 1e-20).astype(np.float32),
    "huge": lambda x: (x * 1e18).astype(np.float32),
    "full-scale int16": lambda x: np.clip(x * 3000, -32768, 32767).astype(np.int16),
    "uint8": lambda x: np.clip(128 + 6 * x, 0, 255).astype(np.uint8),
    "big-endian": lambda x: x.astype(">f8"),
    "strided": lambda x: np.repeat(x, 3)[::3],
    "half precision": lambda x: x.astype(np.float16),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_scale_and_storage_gives_the_same_hits(signal, query, form):
    check(FORMS[form](signal), FORMS[form](query))


@pytest.mark.smoke
def test_wildcards_and_gaps_in_the_query(signal, query):
    mask = (np.arange(M) > 3000) & (np.arange(M) < 3700)
    masked = check(signal, np.where(mask, 1e6, query), mask=mask)
    for gap in (np.nan, np.inf):
        assert check(signal, np.where(mask, gap, query)).scores.tolist() == masked.scores.tolist()
    assert masked.scores[0] == pytest.approx(pearson(signal[:M][~mask], query[~mask]))


def test_iq_data_with_the_query_rotated(rng):
    data = (coloured(rng, 300_000) + 1j * coloured(rng, 300_000)).astype(np.complex64)
    query = data[123_456:][:M] * np.exp(2j) + rng.standard_normal(M)
    (hit,) = check(data, query, [123_456])
    assert hit.score == pytest.approx(abs(pearson(data[123_456:][:M].astype(complex), query)))


def test_overlapping_copies_give_one_hit_a_peak(signal, query):
    unit = query[: M // 4]
    index = jm.Index.build(plant(signal, np.tile(unit, 10), [50_000]), M, min_score=0.7)
    peaks = [50_000 + k * len(unit) for k in range(7)]
    assert index.search(np.tile(unit, 4), min_score=0.9).positions.tolist() == peaks
    apart = index.search(np.tile(unit, 4), min_score=0.9, exclusion=M).positions
    assert 1 <= len(apart) <= 2
    assert (np.diff(apart) >= M).all()


def test_a_long_query(rng, signal):
    query = signal[430_000:][: 9 * M] + rng.standard_normal(9 * M)
    check(signal, query, [430_000])


def test_a_narrowband_query_is_scanned_or_incomplete(rng, signal):
    query = np.sin(np.arange(M) ** 1.2 / 300)
    noisy = query + 0.5 * rng.standard_normal(M)
    index = jm.Index.build(plant(signal, noisy, [300_000]), M, min_score=0.7)
    (hit,) = index.search(query)
    assert abs(hit.position - 300_000) <= 2
    assert not index.search(query, verify=False).complete


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (np.zeros(0), "empty"),
        (np.full(M, 0.1), "constant"),
        (np.full(M, np.nan), "wildcard"),
        (np.arange(M) * 1j, "complex"),
        ("text", "must be an array"),
    ],
)
def test_a_query_with_nothing_to_find_is_refused(rng, query, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.find(coloured(rng, 2 * M), query)


@pytest.mark.parametrize("background", events.BACKGROUNDS)
def test_a_complete_answer_lacks_no_hit_of_the_dense_search(monkeypatch, background):
    """Only answers that the sketch gave count, since a scan would hide a floor that is too high."""
    fit = SignalPearson.fit
    # One planned score for all the cases, so that they share compiled code.
    monkeypatch.setattr(SignalPearson, "fit", lambda *arguments: (fit(*arguments)[0], 0.25))
    lost = []
    for seed in range(30):
        case = events.draw(np.random.default_rng(seed), 120_000, M, [background])
        hits = jm.Index.build(case.data, M, min_score=0.7, sample_gain=2).search(case.query)
        if hits.complete and not hits.dense_fraction:
            lost.append(events.lost_hits(case, hits))
        if len(lost) == 6:
            break
    assert lost == [[]] * 6


def test_every_match_reaches_its_probes_floor():
    """Without a sketch there is no noise to hide behind, and nothing is compiled."""
    # The last few are narrow or slow events, which the floor's model finds hardest.
    seeds = [*range(150), 624, 662, 737, 1007, 1055, 1272, 1341, 1644, 2187, 2266, 2307]
    cases = [events.draw(np.random.default_rng(seed), 100_000, M) for seed in seeds]
    heights, floors = np.transpose([events.height_and_floor(case) for case in cases])
    assert [seeds[number] for number in np.flatnonzero(heights < floors)] == []
    assert np.count_nonzero(floors > 0.15) > 120


def tremor(rng):
    shape = events.band(rng, M, 0.04, 0.16) * np.exp(-np.arange(M) / 200)
    return shape / shape.std()


@pytest.mark.parametrize("is_format_1", [False, True])
def test_a_template_cut_from_noisy_data_finds_its_repeats(rng, monkeypatch, is_format_1):
    if is_format_1:
        monkeypatch.setattr(SignalPearson, "fit", lambda *_: (WhitenedSignal(256), 0.26))
    data, shape, starts = rng.standard_normal(120_000), tremor(rng), [9000, 40_000, 70_000, 99_000]
    for start, gain in zip(starts, (1.6, 2, 4, 10), strict=True):
        data[start : start + M] += gain * shape
    index, query = jm.Index.build(data, M), data[starts[0] :][:M]
    assert index.search(query).positions.tolist() == starts
    assert not index.search(query, verify=False).complete


def test_a_scan_finds_a_window_that_shares_only_the_slow_part(rng, signal):
    other, window = coloured(rng, M), signal[700_000:][:M]
    query = other + scipy.signal.sosfiltfilt(
        scipy.signal.butter(8, 0.1, output="sos"), window - other
    )
    hits = jm.Index.build(signal, M, min_score=0.7).search(query, scan=True)
    assert hits.positions.tolist() == dense_hits(signal, query, 0.7) != []
    assert (hits.dense_fraction, hits.reason) == (1, "")
    with pytest.raises(ValueError, match="scan"):
        jm.find(signal, query, scan=True, verify=False)


@pytest.mark.smoke
@given(st.integers(0, 10**6), st.integers(130, 700), st.sets(st.sampled_from(range(7))))
def test_the_scans_bounds_lose_no_window(seed, size, faults):
    rng = np.random.default_rng(seed)
    data, query = (
        coloured(rng, 2 * n).view(complex) if 0 in faults else coloured(rng, n)
        for n in (5000, size)
    )
    for start in rng.integers(5000 - size, size=4):
        data[start : start + size] += rng.uniform(-3, 3) * query
    place = rng.integers(4500, size=4)
    data[place[0]] += 1e9 * (1 in faults)
    data[place[1] :] *= 1e-7 if 2 in faults else 1
    data += 1e4 * (3 in faults)
    if 4 in faults:
        data[place[2] :][: rng.integers(1, size)] = data[rng.integers(5000, size=9)] = np.nan
    if 5 in faults:
        query[rng.integers(size) :][:20] = np.nan
    if 6 in faults:
        data[place[3] :][: 2 * size] = 0
    prepared = pearson_query(None, standardised(query)[:, None])
    (scores,), (overlaps,) = channel_scores(prepared, data)
    evidence = np.abs(scores) * np.sqrt(np.minimum(overlaps / 0.9, 1))
    tiles = Tiles.of(NUMPY, rounded_length(size), len(scores))
    batch, samples = (
        [scan_bounds.scan_kernel(tiles, prepared)],
        NUMPY.cut(data, 0, tiles.samples, None),
    )
    bounds = np.repeat(scan_bounds.group_bounds(tiles, batch, samples), GROUP)[: len(scores)]
    assert (bounds >= evidence - 1e-5).all()
    highest = np.maximum.reduceat(evidence, np.arange(0, len(scores), GROUP))
    assert faults or np.median(bounds[::GROUP] / highest) < 1.5


@pytest.mark.parametrize("count", [1, 97, 300, 5000])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_kernel_slides_alike_directly_in_pieces_and_whole(rng, count, dtype):
    weights, values = (rng.standard_normal(2 * n).view(dtype)[:n] for n in (12_345, 12_344 + count))
    expected = np.correlate(values, weights, "valid")
    np.testing.assert_allclose(slide(values[None], weights)[0], expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(slide)(values[None], weights)[0], expected, atol=2e-3)


@pytest.mark.parametrize("verify", [True, False])
def test_either_sign_finds_inverted_copies_with_negative_scores(signal, query, verify):
    signal[150_000:600_000] *= -1
    index = jm.Index.build(signal, M, min_score=0.7)
    assert_from_the_sketch(index.search(query, verify=verify), [STARTS[0], STARTS[3]])
    hits = index.search(query, either_sign=True, verify=verify)
    assert_from_the_sketch(hits, STARTS)
    assert np.sign(hits.scores).tolist() == [1, -1, -1, 1]
    best = index.search(query, either_sign=True, verify=verify, top_k=2)
    assert sorted(abs(best.scores)) == sorted(abs(hits.scores))[2:]
    with pytest.raises(ValueError, match="either_sign"):
        jm.find(b"abc", b"b", either_sign=True)


def test_channels_score_their_mean_correlation(rng):
    data = rng.standard_normal((200_000, 3)) * [1, 50, 0.01] + [0, 1e6, 0]
    data[:, 2] = -data[:, 0] / 100
    window = data[123_457:][:M]
    query = window + rng.standard_normal((M, 3)) * [0.2, 60, 0.005]
    (hit,) = check(data, query, [123_457])
    scores = [pearson(*pair) for pair in zip(window.T, query.T, strict=True)]
    assert (hit.end - hit.position, hit.score) == (M, pytest.approx(np.mean(scores)))
    query[:, 1] = 7
    assert jm.find(data, query).scores == pytest.approx([np.mean(scores[::2])])
    assert jm.find(data[:, :1], window[:, 0]).positions.tolist() == [123_457]
    with pytest.raises(ValueError, match=r"2 channel.*has 3"):
        jm.find(data, query[:, :2])
    with pytest.raises(ValueError, match="as many channels"):
        jm.Index.build({"a": data, "b": data[:, 0]}, M)


@pytest.mark.parametrize(
    "encoder",
    [SignalPearson(64, False, 3), WhitenedSignal(64, True)],
    ids=["normalised", "whitened"],
)
@pytest.mark.parametrize("platform", [platforms.CPU, platforms.ACCELERATOR], ids=["cpu", "gpu"])
def test_the_device_sketches_the_stream_that_numpy_gives(rng, encoder, platform):
    values = coloured(rng, 120_000).astype("f4")
    values[40_000], values[50_000:50_100], values[70_000:80_000] = 1e8, np.nan, 3
    values[90_000:] *= 1e-20
    array = values.view("c8") if encoder.is_complex else values.reshape(-1, 3)
    record = Entry("", len(array), array=array)
    length = encoder.stream_length(record.length, None)
    plan = jm.make_plan(length, 2000)
    tiling = Tiling(encoder.encoding, length, platform)
    block = encoder.block([Span(record, 0, length)], tiling, 0)
    ours = jax.jit(sketch_encoded, static_argnums=1)(plan, tiling, block).coefficients
    expected = jm.sketch(plan, encoder.stream(record, 0, length)).coefficients
    np.testing.assert_allclose(ours, expected, atol=1e-2 * np.abs(expected).mean())


def test_whiten_is_white_and_has_a_gradient_under_jit_and_vmap(rng):
    rows = np.stack([40 + coloured(rng, 20_000, 0.98), 1e-12 * rng.standard_normal(20_000)])
    rows[0, 5000], rows[0, 9000:9100], rows[1, :3000] = 1e8, np.nan, 0
    white = np.asarray(jax.jit(jax.vmap(jm.whiten))(rows))
    assert white.shape == rows.shape
    for row in white[:, 10_000:]:
        assert (row.std(), pearson(row[1:], row[:-1])) == pytest.approx((1, 0), abs=0.05)

    def loss(x):
        return (jm.whiten(x) * white[0]).sum()

    slope, x, step = jax.grad(loss), rows[1] * 1e12, 1e-2 * rng.standard_normal(20_000)
    step[:4000] = 0
    change = float(loss(x + step) - loss(x - step)) / 2
    assert float((slope(x) * step).sum()) == pytest.approx(change, rel=0.05)
    assert np.isfinite(slope(rows[0])).all()


def test_a_probe_with_margin_to_spare_is_sought_below_its_floor():
    case = events.draw(np.random.default_rng([0, 343]), 300_000, 20_000)
    assert_from_the_sketch(jm.Index.build(case.data, 20_000).search(case.query), [case.place])


@pytest.mark.parametrize("fault", ["gap where loud", "spikes under wildcards", "gaps on an offset"])
def test_an_exact_copy_is_found_through_faults_within_it(rng, fault):
    data = rng.standard_normal(120_000)
    copy = data[50_000:][:M]
    if fault == "gap where loud":
        copy[3000:3790] *= 3
    query = copy.copy()
    if fault == "gap where loud":
        copy[3000:3790] = np.nan
    elif fault == "spikes under wildcards":
        query[::100], copy[::100] = np.nan, 9999
    else:
        data += 1e9
        data[::16] = np.nan
    assert jm.Index.build(data, M).search(query, min_score=0.9).positions.tolist() == [50_000]


@pytest.mark.smoke
def test_a_gap_in_one_channel_counts_alike_in_a_long_scan_and_a_short_one(rng):
    data = rng.standard_normal((20_000, 2))
    query = data[5000:6000].copy()
    data[5500:6000, 0] = np.nan
    for within in (None, (4990, 6010)):
        found = [len(jm.find(data, query, min_score=s, within=within)) for s in (0.85, 0.9)]
        assert found == [1, 0]


def test_long_doubles_columns_beside_rows_and_a_huge_exclusion(rng):
    data = rng.standard_normal(9000).astype(np.longdouble)
    data[17] = np.nan
    hits = jm.find({"a": data[:100], "b": data[:, None]}, data[3000:4000], exclusion=2**63)
    assert [(hit.record, hit.position) for hit in hits] == [("b", 3000)]
