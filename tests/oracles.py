"""Slow, obvious answers to compare with, and data with planted ones."""

import numpy as np
import scipy.signal

QUERY_LENGTH, RATE = 4096, 0.1


def signs(rng, count):
    return rng.choice(np.int8([-1, 1]), count)


def hamming_search(data, query, allowed, cares=None):
    """Positions and mismatch counts, by one comparison for each symbol of the query."""
    count = max(len(data) - len(query) + 1, 0)
    mismatches = np.zeros(count, np.int16)
    places = range(len(query)) if cares is None else np.flatnonzero(cares)
    # Bytes add several times faster, and can count to 255.
    for first in range(0, len(places), 255):
        some = np.zeros(count, np.uint8)
        for place in places[first : first + 255]:
            some += (data[place : place + count] != query[place]).view(np.uint8)
        mismatches += some
    positions = np.flatnonzero(mismatches <= allowed)
    return positions.tolist(), mismatches[positions].tolist()


def pearson(window, query):
    """The correlation over the samples that are finite in both; complex if they are."""
    both = np.isfinite(window) & np.isfinite(query)
    window, query = (values[both] - values[both].mean() for values in (window, query))
    return np.vdot(query, window) / np.linalg.norm(window) / np.linalg.norm(query)


def dense_hits(data, query, min_score):
    """The best windows of real data that reach `min_score`, an eighth of the query apart."""
    size, query = len(query), query - query.mean()
    sums, squares = (np.concatenate([[0], np.cumsum(x)]) for x in (data, data**2))
    power = squares[size:] - squares[:-size] - (sums[size:] - sums[:-size]) ** 2 / size
    scores = scipy.signal.correlate(data, query, "valid") / np.sqrt(power * (query**2).sum())
    padded = np.pad(scores, 1)
    peaks = np.flatnonzero((scores >= min_score) & (scores > padded[:-2]) & (scores >= padded[2:]))
    kept = []
    for peak in peaks[np.argsort(-scores[peaks])].tolist():
        if all(abs(peak - other) >= size // 8 for other in kept):
            kept.append(peak)
    return sorted(kept)


def circular_scores(data, query, length):
    """`<window, query> / <query, query>` at each position of the data, padded to `length`."""
    wrapped = np.tile(np.pad(data, (0, length - len(data))), 2)[: length + len(query) - 1]
    return np.correlate(wrapped, query, "valid") / np.vdot(query, query).real


def changed(rng, query, count, where="random"):
    """A copy of ±1 values or of bytes, with exactly `count` of them different."""
    places = {
        "random": lambda: rng.choice(len(query), count, replace=False),
        "burst": lambda: rng.integers(len(query) - count + 1) + np.arange(count),
        "even": lambda: np.arange(count) * len(query) // max(count, 1),
    }[where]()
    copy = query.copy()
    is_bytes = query.dtype == np.uint8
    copy[places] = (
        copy[places] + rng.integers(1, 256, count, np.uint8) if is_bytes else -copy[places]
    )
    return copy


def spread_out(rng, length, query_length, copies):
    """Sorted random starts of copies that do not overlap."""
    slack = np.sort(rng.integers(0, length - copies * query_length + 1, copies))
    return (slack + np.arange(copies) * query_length).tolist()


def plant(data, query, positions):
    for position in positions:
        data[position : position + len(query)] = query
    return data


def coloured(rng, count, coefficient=0.9):
    return scipy.signal.lfilter([1], [1, -coefficient], rng.standard_normal(count))


def sound(rng, seconds, rate):
    """Noise below 3 kHz, whose loudness comes and goes, with peaks below full scale."""
    low = coloured(rng, int(seconds * 6000), 0.7)
    low *= 1.2 + np.sin(np.arange(len(low)) / 900)
    return scipy.signal.resample_poly(low / 20, rate, 6000)


def bases(rng, count):
    return rng.choice(np.frombuffer(b"ACGT", np.uint8), count).tobytes().decode()


def reverse_complement(text):
    return text[::-1].translate(str.maketrans("ACGT", "TGCA"))


def assert_from_the_sketch(hits, positions):
    """The hits are these, and no block was scanned or left unanswered."""
    assert hits.positions.tolist() == list(positions)
    assert (hits.complete, hits.dense_fraction, hits.reason) == (True, 0, "")


def exact_repeats(data, min_length):
    """Groups of `(start, stop)`, by comparing every shift, and joining sample to sample."""
    roots = np.arange(len(data))
    for shift in range(min_length, len(data) - min_length + 1):
        same = np.diff(data[shift:] == data[:-shift], prepend=False, append=False)
        runs = np.flatnonzero(same).reshape(-1, 2)
        for start, stop in runs[runs[:, 1] - runs[:, 0] >= min_length]:
            pairs = np.sort([roots[start:stop], roots[start + shift : stop + shift]], axis=0)
            for low, high in pairs.T[pairs[0] != pairs[1]]:
                roots[roots == high] = roots[low]
    classes = [np.flatnonzero(roots == root) for root in range(len(data))]
    groups, start = [], 0
    for stop in range(1, len(data) + 1):
        if stop == len(data) or not np.array_equal(classes[stop], classes[stop - 1] + 1):
            if stop - start >= min_length and len(classes[start]) > 1:
                groups.append([(first, first + stop - start) for first in classes[start].tolist()])
            start = stop
    return sorted(groups)
