"""FASTQ is read whatever its qualities, and however its lines are wrapped."""

import gzip

import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import request

pytestmark = pytest.mark.smoke

QUALITIES = "".join(map(chr, range(33, 127)))


def bases(rng, count):
    return "".join(rng.choice(list("ACGT"), count))


def fastq(name, letters, qualities, width):
    def wrapped(text):
        return "\n".join(text[start : start + width] for start in range(0, len(text), width))

    return f"@{name}\n{wrapped(letters)}\n+\n{wrapped(qualities)}\n"


def read(path):
    return [(r.name, r.kind, r.data[:].tobytes().decode()) for r in readers.read_file(path)]


@pytest.mark.parametrize("name", ["reads.fq", "reads.fastq.gz", "unnamed"])
@pytest.mark.parametrize("width", [1, 20, 1000])
@pytest.mark.parametrize("marks", [QUALITIES, "@E+", "+", "#;>\\"], ids=len)
def test_any_qualities_at_any_line_width(tmp_path, rng, marks, width, name):
    reads = [(f"é\\{k}", bases(rng, size)) for k, size in enumerate([60, 0, 0, 100, 41, 1, 0])]
    text = "".join(
        fastq(label, letters, "".join(np.resize(list(marks), len(letters))), width)
        for label, letters in reads
    )
    pack = gzip.compress if name.endswith(".gz") else bytes
    (tmp_path / name).write_bytes(pack(text.encode()))
    assert read(tmp_path / name) == [(label, "dna", letters) for label, letters in reads]


def test_a_wrapped_read_after_many_plain_ones_is_searched(tmp_path, rng):
    late = bases(rng, 300)
    plain = "".join(fastq(k, bases(rng, 30), "@" * 30, 80) for k in range(600))
    (tmp_path / "a.fq").write_text(plain + fastq("late", late, "@" * 300, 80))
    assert len(read(tmp_path / "a.fq")) == 601
    hits = jm.find(tmp_path / "a.fq", late[70:170])
    assert (hits.records.tolist(), hits.positions.tolist()) == (["late"], [70])


@pytest.mark.parametrize("count", [39, 41])
def test_a_wrapped_read_with_too_few_or_many_qualities_is_named(tmp_path, rng, count):
    reads = (fastq("a", bases(rng, 40), "I" * size, 20) for size in (40, count, 40))
    (tmp_path / "a.fq").write_text("".join(reads))
    with pytest.raises(ValueError, match=r"a.fq: read 2 is not valid FASTQ"):
        read(tmp_path / "a.fq")


def test_a_wrapped_query_has_a_limit(tmp_path, rng, monkeypatch):
    (tmp_path / "a.fq").write_text(fastq("a", bases(rng, 9000), "I" * 9000, 2))
    monkeypatch.setattr(request, "MAX_QUERY_SAMPLES", 2000)
    with pytest.raises(ValueError, match=r"a.fq: it unpacks to more than"):
        readers.read_file(tmp_path / "a.fq", is_query=True)
