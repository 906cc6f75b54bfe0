"""`estimate` on imperfect arrays, beside two source counts from eigenvalues.

python -m benchmarks.narrowband.imperfect

The sources are within 6 dB of each other and over a beam apart, in white noise, which suits both of
those counts. A source is false if it is extra, or over 10 degrees and three deviations off.
"""

import argparse
import itertools

import numpy as np

import sbldoa
from benchmarks.support.common import header, matched, one_thread, row
from tests.support import snapshots as scenes

ARRAYS = {
    "Line of 4": sbldoa.Array.line(4, 0.5),
    "Line of 8": sbldoa.Array.line(8, 0.5),
    "Line of 20": sbldoa.Array.line(20, 0.5),
    "Ring of 5": sbldoa.Array.ring(5, 0.38),
    "Ring of 8": sbldoa.Array.ring(8, 0.6),
}
ERRORS = (0.25, 2.5), (0.5, 5), (1, 10)  # Deviations of each sensor's gain in dB and phase in °.
SNRS_DB = 0, 10, 20, 30, 40
# Each changes one thing in the plain case: 100 snapshots of sources within 6 dB of each other.
HARD_CASES = {
    "Coherent": {"coherent": True},
    "Each with an echo 6 dB down": {"echo": True},
    "5 snapshots": {"n_snapshots": 5},
    "1 snapshot": {"n_snapshots": 1},
    "5,000 snapshots": {"n_snapshots": 5000},
    "The last source 20 dB down": {"last_db": -20},
    "Errors differ with direction": {"shared": False},
    "Noise levels differ by 2 dB": {"noise_db": 2},
}


def eigenvalues(Y):
    return np.linalg.svd(Y, compute_uv=False) ** 2


def eigenvalue_rule(Y):
    """KrakenSDR Suite's count: eigenvalues 6 dB over the least and within 12 dB of the largest."""
    values = eigenvalues(Y)
    return int(np.sum((values > 10**0.6 * values[-1]) & (values > 10**-1.2 * values[0])))


def mdl(Y):
    """Minimum description length (Wax and Kailath, 1985), on the nonzero eigenvalues."""
    values, length = eigenvalues(Y), max(Y.shape)
    n = len(values)
    return int(
        np.argmin(
            [
                length * (n - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean())
                + k * (2 * n - k) * np.log(length) / 2
                for k in range(n)
            ]
        )
    )


def directions(rng, array, count):
    """Azimuths at least a beam and a half apart, and within 55° of a line's broadside."""
    line = array.ambiguity == "cone"
    while True:
        azimuth = rng.uniform(35, 145, count) if line else rng.uniform(0, 360, count)
        A = scenes.vectors(array, azimuth)
        if (np.abs(A.conj().T @ A) / array.n_sensors - np.eye(count)).max() < 0.45:
            return azimuth


def scene(rng, array, errors, snr_db, n_snapshots=100, **case):
    """Return a block and its azimuths: one to three sources, with `snr_db` for the weakest."""
    n, paired = array.n_sensors, any(case.get(key) for key in ("coherent", "echo", "last_db"))
    count = rng.integers(1 + paired, min(3, n // 2) + 1)
    if case.get("echo"):
        count = 2 * rng.integers(1, 2 + (n > 8))
    azimuth, level_db = directions(rng, array, count), rng.uniform(0, 6, count)
    signals = scenes.gaussian(rng, count, n_snapshots)
    if n_snapshots == 1:
        signals /= np.abs(signals)
    if case.get("coherent"):
        signals = signals[:1] * np.exp(2j * np.pi * rng.random((count, 1)))
    if case.get("echo"):
        signals[1::2] = signals[::2] * np.exp(2j * np.pi * rng.random((count // 2, 1)))
        level_db[1::2] = level_db[::2] - 6
    if "last_db" in case:
        level_db[-1] = level_db[:-1].max() + case["last_db"]
    chains = [scenes.channel_errors(rng, n, *errors) for _ in range(count)]
    A = scenes.vectors(array, azimuth) * (chains[0] if case.get("shared", 1) else np.hstack(chains))
    noise = scenes.gaussian(rng, n, n_snapshots)
    noise *= np.abs(scenes.channel_errors(rng, n, case.get("noise_db", 0), 0))
    return (A * 10 ** ((level_db - level_db.min() + snr_db) / 20)) @ signals + noise, azimuth


def is_warned(result):
    return any("does not fit" in warning for warning in result.warnings)


def scores(cases):
    """Return the shares counted right by each method, covered by two deviations, and warned."""
    right, covered, warned = [], [], []
    for array, (Y, azimuth) in cases:
        result = sbldoa.estimate(Y, array, 1.0)
        right.append(np.equal([len(result.sources), eigenvalue_rule(Y), mdl(Y)], len(azimuth)))
        order, _, error = matched([s.azimuth_deg for s in result.sources], azimuth)
        covered += [
            abs(e) <= 2 * result.sources[k].std_deg for k, e in zip(order, error, strict=True)
        ]
        warned.append(is_warned(result))
    return [f"{s:.1%}" for s in (*np.mean(right, axis=0), np.mean(covered), np.mean(warned))]


SCORES = "Count right", "Eigenvalue rule", "MDL", "Within 2 `std_deg`", "Warned"


def counting(runs, rng):
    axes = {"Array": ARRAYS, "Errors, dB and °": ERRORS, "SNR, dB": SNRS_DB}
    for place, (title, values) in enumerate(axes.items()):
        header(title, *SCORES)
        for value in values:
            others = [[value] if i == place else list(v) for i, v in enumerate(axes.values())]
            picks = itertools.islice(itertools.cycle(itertools.product(*others)), runs)
            row(value, *scores((ARRAYS[a], scene(rng, ARRAYS[a], e, snr)) for a, e, snr in picks))


def hard(runs, rng):
    header("0.5 dB and 5°, 10 to 30 dB, 8 and 20 sensors", *SCORES)
    arrays = [array for array in ARRAYS.values() if array.n_sensors >= 8]
    for name, case in HARD_CASES.items():
        picks = itertools.islice(itertools.cycle(itertools.product(arrays, (10, 20, 30))), runs)
        row(name, *scores((a, scene(rng, a, (0.5, 5), snr, **case)) for a, snr in picks))


def inverted(rng, array, Y):
    Y[rng.integers(len(Y))] *= -1
    return array


def swapped(rng, array, Y):
    pair = rng.choice(len(Y), 2, replace=False)
    Y[pair] = Y[pair[::-1]]
    return array


def dead(rng, array, Y):
    Y[rng.integers(len(Y))] = scenes.gaussian(rng, Y.shape[1])
    return array


def resized(rng, array, Y):
    return sbldoa.Array(array.positions_m * rng.choice([0.85, 1.15]))


def faults(runs, rng):
    """A source is false if no true one lies within 10° and three of its deviations."""
    header("False source unwarned (warned)", *ARRAYS)
    for fault in inverted, swapped, dead, resized:
        cells = []
        for array in ARRAYS.values():
            unwarned, warned = [], []
            for _ in range(runs // 2):
                Y, azimuth = scene(rng, array, (0.25, 2.5), rng.uniform(5, 30))
                result = sbldoa.estimate(Y, fault(rng, array, Y), 1.0)
                order, _, error = matched([s.azimuth_deg for s in result.sources], azimuth)
                slack = [max(10, 3 * result.sources[k].std_deg) for k in order]
                false = len(order) < len(result.sources) or (np.abs(error) > slack).any()
                unwarned.append(false and not is_warned(result))
                warned.append(is_warned(result))
            cells.append(f"{np.mean(unwarned):.0%} ({np.mean(warned):.0%})")
        row(fault.__name__.capitalize(), *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (counting, hard, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000, help="Tuning used seeds below 1000.")
    arguments = parser.parse_args()
    one_thread()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.runs, np.random.default_rng(arguments.seed))
