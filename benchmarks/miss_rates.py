"""The paper's figures, redrawn, and the approximate case: python benchmarks/miss_rates.py"""

from typing import NamedTuple

import numpy as np
import scipy.stats
from absl import flags
from common import run
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from trials import LONG, SHORT, Case, block_trials, print_counts

COPIES = flags.DEFINE_integer("copies", 10_000, "Copies for each point of the default decoder.")
PAPER_COPIES = flags.DEFINE_integer("paper_copies", 2000, "The same, for the paper's decoder.")
PLOT = flags.DEFINE_string("plot", "docs/miss_rates.png", "Where to write the plot.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
PAPER_SHAPE = {"stages": 2, "branches": 6}


class Panel(NamedTuple):
    case: Case
    gains: list[float]
    paper_gains: list[float]
    published: dict[float, float]


# The published points are the paper's, but for the first of each, which lies below the axes.
PANELS = [
    Panel(
        LONG,
        [1500, 1750, 2000, 2250, 2500],
        [170, 275, 340, 485, 750],
        {218.05: 5.965e-4, 274.99: 6.834e-4, 338.17: 1.2e-3, 484.38: 0.027, 750.2: 0.047},
    ),
    Panel(
        SHORT,
        [18, 22, 25, 29, 35],
        [2.1, 3.3, 4.8, 7.4],
        {
            3.2978: 0.004,
            3.9974: 0.004,
            4.7636: 0.006,
            5.9963: 0.017,
            7.3622: 0.038,
            9.4944: 0.054,
            17.4904: 0.197,
        },
    ),
    Panel(
        LONG._replace(mismatch_rate=1 / 6), [600, 880, 1020, 1200, 1400], [75, 150, 220, 330], {}
    ),
    Panel(LONG._replace(mismatch_rate=0.3), [200, 320, 370, 430, 510], [25, 50, 80, 120], {}),
]


def limit(case, miss_rates):
    """The gain that just meets the budget, with one false hit for 100 copies."""
    false_rate = case.copies / 100 / case.length
    sigmas = scipy.stats.norm.isf(false_rate) + scipy.stats.norm.isf(miss_rates)
    return 2 * case.query_length * (1 - 2 * case.mismatch_rate) ** 2 / sigmas**2


def draw(axes, label, colour, counts):
    """Rates with their 95 % intervals. A point with no miss is a triangle at its upper bound."""
    gains = np.array([count.gain for count in counts])
    rates = np.array([count.missed / count.copies for count in counts])
    low, high = np.transpose([count.interval for count in counts])
    seen = rates > 0
    bars = rates[seen] - low[seen], high[seen] - rates[seen]
    axes.errorbar(gains[seen], rates[seen], bars, fmt="o-", color=colour, label=label, markersize=4)
    axes.plot(gains[~seen], high[~seen], "v", color=colour, fillstyle="none")


def main(_):
    rng = np.random.default_rng(SEED.value)
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for axes, panel in zip(figure.subplots(2, 2).flat, PANELS, strict=True):
        case = panel.case
        plans = [case.plan(sample_gain=gain) for gain in panel.gains]
        coherent = block_trials(rng, case, plans, COPIES.value)
        plans = [case.plan(sample_gain=gain, **PAPER_SHAPE) for gain in panel.paper_gains]
        paper = block_trials(rng, case, plans, PAPER_COPIES.value, "paper")
        print_counts(
            case, "Decoder", [*(("default", c) for c in coherent), *(("paper", c) for c in paper)]
        )

        axes.plot(
            list(panel.published),
            list(panel.published.values()),
            "s-",
            color="0.45",
            markersize=4,
            label="as published",
        )
        draw(axes, 'decoder="paper"', "#1f6fb4", paper)
        draw(axes, "default decoder", "#d95f02", coherent)
        rates = np.geomspace(5e-5, 0.4, 50)
        axes.plot(limit(case, rates), rates, "k--", linewidth=1, label="limit of the budget")
        axes.set(xscale="log", yscale="log", ylim=(5e-5, 1))
        axes.set_title(str(case), fontsize=10)
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.set(xlabel="sample gain", ylabel="miss rate")
        axes.grid(which="both", alpha=0.2)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    title = "bars: 95 % intervals; triangles: upper bounds where no copy was missed"
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, title=title)
    figure.savefig(PLOT.value, dpi=100)


if __name__ == "__main__":
    run(main)
