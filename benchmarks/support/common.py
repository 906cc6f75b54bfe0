"""What the benchmarks share: one thread, timing, matching and printed tables."""

import time

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits


def one_thread():
    """Limit every loaded BLAS to one thread. The import of SciPy above loads the kernels' BLAS."""
    threadpool_limits(1)


def add_seed_options(parser, first, count, tuned_on=None, flag="--seeds", help=None):
    """Add --first-seed, and `flag` for the number of seeds. `chosen_seeds` reads them."""
    tuning = tuned_on and f"Tuning used {tuned_on}."
    parser.add_argument("--first-seed", type=int, default=first, help=tuning)
    parser.add_argument(flag, dest="n_seeds", metavar="N", type=int, default=count, help=help)


def chosen_seeds(arguments):
    return range(arguments.first_seed, arguments.first_seed + arguments.n_seeds)


def timed(function, *args, clock=time.perf_counter, **kwargs):
    """Return the result and the seconds that it took."""
    start = clock()
    result = function(*args, **kwargs)
    return result, clock() - start


def matched(estimates_deg, truth_deg):
    """Pair azimuths one to one by least total error: their indices and signed errors."""
    errors = (np.subtract.outer(estimates_deg, truth_deg) + 180) % 360 - 180
    rows, columns = linear_sum_assignment(np.abs(errors))
    return rows, columns, errors[rows, columns]


def found(estimates_deg, truth_deg):
    """Count the labels whose match lies within 10 degrees."""
    return int((np.abs(matched(estimates_deg, truth_deg)[2]) <= 10).sum())


def locate_f1(tally):
    """Return the F1 from the counts of true sources, listed ones, and those that match."""
    return 2 * tally["found"] / max(tally["labels"] + tally["listed"], 1)


def header(*titles):
    print("\n| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|", flush=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
