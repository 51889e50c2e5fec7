"""miniSEED gives the traces that libmseed joins, and rounded rates and times come out round."""

import io

import numpy as np
import obspy
import pytest
from obspy.io.sac import SACTrace

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import seismic
from jaxmatch.readers.request import Request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

X, Y, Z = np.random.default_rng(0).integers(-3000, 3000, (3, 3000)).astype(np.int32)
START = obspy.UTCDateTime(2023, 5, 6)
RATE, RECORD = 50, 100


def records(values, second=0.0, drift=0.0, channel="BHZ", rate=RATE, encoding="INT32"):
    """Records of 512 bytes, stamped by a clock that gains `drift` seconds each second."""
    found = []
    for row in range(0, len(values), RECORD):
        start = START + second + row / rate * (1 + drift)
        stats = {"channel": channel, "sampling_rate": rate, "starttime": start}
        trace, content = obspy.Trace(values[row : row + RECORD], stats), io.BytesIO()
        trace.write(content, "MSEED", reclen=512, encoding=encoding)
        found.append(content.getvalue())
    return found


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.mseed"


def read(path, pieces, column=None):
    path.write_bytes(b"".join(pieces))
    return readers.read_file(path, None, readers.Reading.asked(None, column, False))


@pytest.mark.parametrize("drift", [-2e-3, 2e-3])
@pytest.mark.parametrize("order", ["as recorded", "shuffled", "with repeats", "multiplexed"])
def test_a_drifting_clock_adds_and_drops_nothing(path, rng, drift, order):
    pieces = records(X, drift=drift)
    if order == "shuffled":
        pieces = [pieces[place] for place in rng.permutation(len(pieces))]
    elif order == "with repeats":
        pieces = pieces[:25] + pieces[20:] + pieces[27:28]
    elif order == "multiplexed":
        pairs = zip(pieces, records(Y, drift=drift, channel="BHN"), strict=True)
        pieces = [piece for pair in pairs for piece in pair]
    (record,) = read(path, pieces, "BHZ")
    np.testing.assert_array_equal(record.data[:], X)
    assert record.start_time == START.ns


@pytest.mark.parametrize(("drift", "second", "gap"), [(2e-3, 70, 500), (-2e-3, 59.944, 3)])
def test_a_gap_after_drift_stays_a_gap(path, drift, second, gap):
    (record,) = read(path, records(X, drift=drift) + records(Y, second))
    np.testing.assert_array_equal(record.data[:], np.r_[X, np.full(gap, np.nan), Y])


@pytest.mark.parametrize(("second", "length"), [(0, 3000), (10.5, 400), (31, 3000), (59.98, 900)])
def test_overlapping_traces_that_differ_are_each_a_record(path, second, length):
    found = read(path, records(X) + records(Y[:length], second))
    for record, trace in zip(found, obspy.read(path), strict=True):
        np.testing.assert_array_equal(record.data[:], trace.data)
        assert record.start_time == trace.stats.starttime.ns
    hits = jm.find(path, Y[50:350] * 1.0)
    assert hits.positions.tolist() == [50]
    assert hits.times[0] == np.datetime64((START + second + 1).ns, "ns")


def test_a_channel_with_one_version_goes_beside_each_of_another(path):
    pieces = records(X) + records(Y, channel="BHN") + records(Z[:500], 11)
    first, second = read(path, pieces, ["BHZ", "BHN"])
    np.testing.assert_array_equal(first.data[:], np.c_[X, Y])
    np.testing.assert_array_equal(second.data[:], np.c_[Z[:500], Y[550:1050]])


def test_a_record_whose_samples_cannot_be_decoded_is_a_gap(path):
    pieces = records(X, encoding="STEIM2")
    pieces[3] = pieces[3][:64] + bytes(448)
    with pytest.warns(UserWarning, match="512 bytes are damaged"):
        (record,) = read(path, pieces)
    np.testing.assert_array_equal(record.data[:], np.r_[X[:300], np.full(100, np.nan), X[400:]])


@pytest.mark.parametrize("interval", [0.01, 1 / 30, 0.03, 3, 60, 3600])
def test_a_sac_files_rate_and_times_are_round(tmp_path, interval):
    SACTrace(data=np.float32(X), delta=interval, b=1234.56, nzyear=2023, nzjday=1).write(
        str(tmp_path / "a.sac")
    )
    hits = jm.find(tmp_path / "a.sac", X[2400:2700] * 1.0)
    elapsed = np.timedelta64(round(1_234_560 + 2_400_000 * interval), "ms")
    assert hits.times[0] == np.datetime64("2023-01-01") + elapsed


def test_a_miniseed_rate_in_single_precision_is_round(path):
    (record,) = read(path, records(X, rate=float(np.float32(0.1))))
    assert (record.sample_rate, len(record.data)) == (0.1, len(X))


def test_only_irregular_files_were_read_otherwise_before(path):
    def verdicts(pieces):
        path.write_bytes(b"".join(pieces))
        request = Request(path, path.name)
        return seismic.layout_may_differ(request), seismic.values_differ(request)

    assert verdicts(records(X) + records(Y, 100)) == (False, False)
    assert verdicts(records(X) + records(Y, 31)) == (True, False)
    assert verdicts(records(X, drift=1e-3)) == (True, True)
