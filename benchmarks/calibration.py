"""Promised and measured miss rates, and `Index` at its limit: python benchmarks/calibration.py"""

import numpy as np
from absl import flags
from common import run
from trials import LONG, SHORT, block_trials, index_trials, print_counts

COPIES = flags.DEFINE_integer("copies", 10_000, "Copies for each row.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
PROMISES = (1e-1, 1e-2, 1e-3, 1e-6)
INDEX_GAINS = {
    LONG: (1500, 2000),
    SHORT: (18, 22),
    LONG._replace(mismatch_rate=1 / 6): (600, 880),
    LONG._replace(mismatch_rate=0.3): (200, 320),
}


def main(_):
    rng = np.random.default_rng(SEED.value)
    for case in (LONG, SHORT, LONG._replace(mismatch_rate=0.3)):
        plans = [case.plan(miss_rate=promise) for promise in PROMISES]
        counts = block_trials(rng, case, plans, COPIES.value)
        print_counts(case, "Promised", zip(PROMISES, counts, strict=True))
    for case, gains in INDEX_GAINS.items():
        counts = index_trials(rng, case, gains, COPIES.value)
        print_counts(case, "`Index`, `sample_gain=`", zip(gains, counts, strict=True))


if __name__ == "__main__":
    run(main)
