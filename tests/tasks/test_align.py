"""Aligning symbols and DNA, against planted edits and a slow edit distance."""

import json
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import specimens
from jax.sharding import Mesh
from oracles import QUERY_LENGTH

import jaxmatch as jm
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.tasks.align import rounds

M = QUERY_LENGTH
ALPHABETS = {
    "bits": np.uint8([0, 1]),
    "bases": np.frombuffer(b"ACGT", np.uint8),
    "bytes": np.arange(256, dtype=np.uint8),
    "tokens": np.arange(-2, 50_000),
}


def edit_distance(first, second):
    """The textbook table, a row at a time."""
    steps = row = np.arange(len(second) + 1)
    for symbol in first:
        row = np.append(row[0] + 1, np.minimum(row[1:] + 1, row[:-1] + (second != symbol)))
        row = np.minimum.accumulate(row - steps) + steps
    return row[-1]


def edited(rng, symbols, alphabet, substitutions, gaps):
    """A copy with this share substituted, and this many short insertions and deletions."""
    copy = np.where(
        rng.random(len(symbols)) < substitutions, rng.choice(alphabet, len(symbols)), symbols
    )
    for _ in range(gaps):
        place, size = rng.integers(100, len(copy) - 100), rng.integers(1, 12)
        inserted = rng.choice(alphabet, size * rng.integers(2))
        copy = np.concatenate([copy[:place], inserted, copy[place + size - len(inserted) :]])
    return copy


def bases(rng, count):
    return rng.choice(ALPHABETS["bases"], count).tobytes().decode()


def reverse_complement(text):
    return text[::-1].translate(str.maketrans("ACGT", "TGCA"))


def spans(found):
    return [(row.position, row.end, row.query_start, row.query_end) for row in found]


@pytest.mark.smoke
@hypothesis.given(st.sampled_from(sorted(ALPHABETS)), st.integers(0, 2**32), st.floats(0, 0.1))
def test_an_edited_copy_is_one_row_with_its_true_edit_distance(name, seed, substitutions):
    rng, alphabet = np.random.default_rng(seed), ALPHABETS[name]
    data = rng.choice(alphabet, 20_000)
    query = edited(rng, data[5000:7000], alphabet, substitutions, gaps=rng.integers(6))
    (row,) = jm.align(data, query)
    assert np.allclose(spans([row]), [(5000, 7000, 0, len(query))], atol=30)
    stretches = query[row.query_start : row.query_end], data[row.position : row.end]
    assert row.edits == edit_distance(*stretches)
    assert row.score == pytest.approx(1 - row.edits / 2000, abs=0.01)


def test_the_sketch_finds_spliced_and_moved_parts_across_blocks(rng, build, data):
    parts = [(250_000, 262_000), (262_005, 270_000), (275_000, 281_000), (0, M + 500)]
    query = np.concatenate([data[start:stop] for start, stop in parts])
    found = build(data).align(query)
    expected = [(0, M + 500, 25_995, len(query)), (250_000, 270_000, 0, 19_995)]
    assert np.allclose(spans(found), [*expected, (275_000, 281_000, 19_995, 25_995)], atol=2)
    assert (found.edits.tolist(), found.reason) == ([0, 5, 0], "")
    assert found.verified and found.complete and found.strands is found.seconds is None
    assert build(data).align(query, top_k=1).positions.tolist() == [250_000]


def test_unverified_rows_end_where_pieces_do(build, data):
    found = build(data).align(np.delete(data[100_000 : 100_003 + 4 * M], [2 * M] * 3), verify=False)
    assert np.allclose(spans(found), [(100_000, 100_003 + 4 * M, 0, 4 * M + 2)], atol=1)
    assert found.edits.tolist() == [-1] and found.scores[0] > 0.8 and not found.verified


def test_unrelated_queries_give_nothing(rng, build, data):
    index = build(data)
    for verify in (True, False) * 10:
        found = index.align(rng.bytes(2 * M), verify=verify)
        assert len(found) == 0 and found.complete


def test_pieces_that_a_first_round_leaves_uncovered_are_probed(rng, build, data, monkeypatch):
    monkeypatch.setattr(rounds, "_MAX_THOROUGH_COEFFICIENTS", 0)
    query = np.concatenate(
        [data[: 7 * M], data[400_000 : 400_000 + M], rng.permutation(data[: 4 * M])]
    )
    assert np.allclose(build(data).align(query).positions, [0, 400_000], atol=2)


def test_copies_that_crowd_a_block_are_all_found(rng, build, data):
    query = rng.integers(0, 256, M, np.uint8)
    data[: 50 * M] = np.tile(query, 50)
    found = build(data).align(query)
    assert found.positions.tolist() == list(range(0, 50 * M, M)) and found.complete
    assert not build(data).align(query, verify=False).complete


def test_a_query_too_short_for_the_sketch_is_scanned_or_incomplete(build, data):
    index = build(data)
    found, alone = (index.align(data[300_000:300_200], verify=verify) for verify in (True, False))
    assert spans(found) == [(300_000, 300_200, 0, 200)] and found.complete
    assert "shorter than" in found.reason and not alone.complete


def test_runs_of_one_symbol_give_no_row_and_hide_none(rng, build, data):
    data[100_000:400_000] = 0
    index, zeros = build(data), np.zeros(M, np.uint8)
    assert len(index.align(np.concatenate([zeros, rng.integers(1, 256, M, np.uint8)]))) == 0
    assert index.align(data[402_000:410_000]).positions.tolist() == [402_000]
    assert not index.align(zeros).complete


def test_records_scope_and_a_query_longer_than_each(build, data):
    index = build({"a": data[:6000], "b": data[6000:14_000], "rest": data[14_000:]})
    found = index.align(data[:20_000])
    assert found.records.tolist() == ["a", "b", "rest"]
    assert spans(found) == [(0, 6000, 0, 6000), (0, 8000, 6000, 14_000), (0, 6000, 14_000, 20_000)]
    part = index.align(data[:20_000], records=["b"], within=(1000, 5000))
    assert spans(part) == [(1000, 5000, 7000, 11_000)]


def test_four_devices_give_the_rows_of_one(build, data):
    mesh = Mesh(np.array(jax.devices("cpu")), ("blocks",))
    query = np.concatenate([data[-2 * M :], data[: 2 * M]])
    assert list(build(data, mesh=mesh).align(query)) == list(build(data).align(query)) != []


def test_a_tandem_repeat_within_a_row_adds_none(rng):
    genome = bases(rng, 3000) + bases(rng, 171) * 20 + bases(rng, 3000)
    assert spans(jm.align(genome, genome[1000:8000], kind="dna")) == [(1000, 8000, 0, 7000)]


def test_text_counts_characters(rng):
    text = "".join(rng.choice(list("abcdeéßλ漢 "), 5000))
    assert spans(jm.align(text, text[1000:1400] + "🙂" + text[1400:2000])) == [
        (1000, 2000, 0, 1001)
    ]


def test_dna_on_the_other_strand_in_lower_case_with_unknown_bases(rng):
    genome = bases(rng, 30_000)
    copy = genome[4000:6000] + "N" * 100 + genome[6100:7000] + genome[7003:9000]
    query = bases(rng, 500) + reverse_complement(copy).lower().replace("t", "u")
    (row,) = jm.align(genome, query, kind="dna")
    assert np.allclose(spans([row]), [(4000, 9000, 500, len(query))], atol=10)
    assert (row.strand, row.edits) == ("-", pytest.approx(103, abs=3))


@pytest.mark.parametrize("kind", ["dna", "iq"])
def test_an_index_of_the_first_format_aligns(kind):
    records, query, _ = collection = specimens.collection(kind)
    found = jm.Index.load(Path(__file__).parents[1] / "indexes/1" / kind, records).align(query)
    assert tuple(zip(found.records, found.positions, strict=True)) == collection.places


@pytest.mark.parametrize(
    ("query", "options", "message"),
    [
        (b"", {}, "empty"),
        (b"too short", {}, "needs 64"),
        (bytes(range(100)), {"max_speed_change": 0.01}, "does not apply to symbols"),
        (bytes(range(100)), {"max_frequency_offset": 0.01}, "does not apply to symbols"),
        (bytes(range(100)), {"top_k": 0}, "top_k"),
        ("ACGT" * 30 + "!", {"kind": "dna"}, "neither a base"),
    ],
)
def test_what_makes_no_sense_is_refused(query, options, message):
    with pytest.raises(ValueError, match=message):
        jm.align(b"ACGT" * 100, query, **options)


@hypothesis.given(st.lists(st.tuples(st.integers(-40, 140), st.integers(0, 90)), max_size=8))
def test_a_window_reads_what_padding_would(ranges):
    values = np.arange(100)
    window = TiledSequence(lambda start, stop: values[start:stop], 100, tile=16, outside=-1)
    padded = np.pad(values, 200, constant_values=-1)
    for start, count in ranges:
        assert window(start, start + count).tolist() == padded[start + 200 :][:count].tolist()


@pytest.mark.smoke
def test_the_command_prints_every_format_and_draws(rng, command):
    genome = bases(rng, 20_000)
    Path("genome.fa").write_text(f">=chr\n{genome}\n")
    query = reverse_complement(genome[1000:3000] + genome[3001:5000])
    Path("q.fa").write_text(f">q\n{query}\n")
    status, paf, _ = command("align", "q.fa", "genome.fa", "--format", "paf", "--plot", "out.png")
    assert paf == "q\t3999\t0\t3999\t-\t'=chr\t20000\t1000\t5000\t3999\t4000\t255\tNM:i:1\n"
    assert status == 0 and Path("out.png").read_bytes().startswith(b"\x89PNG")
    (hit,) = json.loads(command("align", "q.fa", "genome.fa", "--format", "json")[1])["hits"]
    assert (hit["record"], hit["start"], hit["query_end"], hit["edits"]) == ("=chr", 1000, 3999, 1)
    for style, count in (("table", 2), ("tsv", 2), ("bed", 1)):
        assert (
            len(command("align", "q.fa", "genome.fa", "--format", style)[1].splitlines()) == count
        )


def test_the_command_takes_indexes_and_files_and_says_how_it_went(rng, command, data):
    data.tofile("old.bin")
    data[::-1][:50_000].tofile("new.bin")
    np.concatenate([data[: 2 * M], data[::-1][: 2 * M]]).tofile("query.bin")
    command("index", "old.bin", "-o", "index", "--query-length", M, "--mismatch-rate", 0.1)
    status, output, _ = command("align", "query.bin", "index", "new.bin", "--format", "json")
    assert [hit["query_start"] for hit in json.loads(output)["hits"]] == [0, 2 * M] and status == 0
    Path("absent.bin").write_bytes(rng.bytes(M))
    assert command("align", "absent.bin", "index")[:2] == (1, "")
    assert command("align", "query.bin", "index", "--max-speed-change", "5%")[0] == 2

    genome = bases(rng, 5000)
    Path("genome.fa").write_text(f">chr\n{genome}\n")
    Path("q.fa").write_text(f">tiny\nACGT\n>fine\n{genome[:1000]}\n")
    status, output, messages = command("align", "q.fa", "genome.fa")
    assert status == 3 and "fine" in output and "tiny" in messages
