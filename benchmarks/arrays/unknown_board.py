"""Unknown boards and correct arrays: python -m benchmarks.arrays.unknown_board --speech FOLDER

Each board is calibrated with no description, from takes of 5 s in a room of 0.5 s. Their stated
azimuths are up to 5 degrees off, and their elevations of -2 to 27 degrees are not given. The error
is that of an exact plane wave's direction under the found positions, at 24 azimuths halfway between
multiples of 15 degrees, 15 degrees up. For a line it is the angle from the axis, from 30 to 150.
The same takes then calibrate the true array, which should stay as it is.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

import sbldoa
from benchmarks.arrays.boards import RATE, SHAPES, Board, layout, read_speech
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row
from sbldoa.geometry.array import axes_of
from sbldoa.geometry.directions import angles_deg, turn_deg, unit_vectors


def errors_deg(found, true):
    """Return the errors of azimuth, or for a line those of the angle from its axis."""
    u = unit_vectors(np.arange(7.5, 360, 15), np.full(24, 15.0))
    found_m, true_m = (a.positions_m - a.positions_m.mean(axis=0) for a in (found, true))
    paths_m = true_m @ u.T + np.reshape(found.delays_s or 0.0, (-1, 1)) * found.sound_speed
    seen = np.linalg.lstsq(found_m, paths_m, rcond=1e-3)[0].T
    if true.ambiguity != "cone":
        return np.abs(turn_deg(angles_deg(seen)[0], angles_deg(u)[0]))
    # The true direction's angle from the found axis includes that axis's own error.
    axis = np.linalg.svd(found_m)[2][0]
    off_deg = np.degrees(np.arccos((seen @ axis).clip(-1, 1)) - np.arccos(u @ axis))
    return np.abs(off_deg[np.abs(u @ axes_of(true)[0]) < np.cos(np.radians(30))])


def scene(seed, speech):
    """Return the true array, the takes, and their stated directions. The last is from above."""
    rng = np.random.default_rng(seed)
    positions_m = layout(SHAPES[seed % 3], rng)
    board = Board.of(positions_m, speech, rng, n_extras=rng.integers(5))
    stated_deg, height_deg = np.arange(0, 360, 45), rng.uniform(5, 20)
    takes = [
        board.take(a + rng.uniform(-5, 5), height_deg + rng.uniform(-7, 7)) for a in stated_deg
    ]
    takes.append(board.take(rng.uniform(0, 360), rng.uniform(85, 90)))
    channels = [c for c, role in enumerate(board.roles) if role == "microphone"]
    return sbldoa.Array(positions_m, channels=channels), takes, [*stated_deg, (0, 90)]


def score(true, takes, stated):
    """Return whether the channels and the shape are right, the errors, and the size's error."""
    try:
        found = sbldoa.calibrate(takes, None, stated, sample_rate=RATE)
    except sbldoa.InputError:
        found = None
    if found is None or found.channels != true.channels:
        return False, False, np.array([np.inf]), np.inf
    size = found.aperture_m / true.aperture_m
    return True, found.ambiguity == true.ambiguity, errors_deg(found, true), abs(size - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, required=True, help="mono WAV files at 16 kHz")
    add_seed_options(parser, first=3000, count=45, flag="--boards")
    args = parser.parse_args()
    one_thread()
    speech, scores, moved = read_speech(args.speech), defaultdict(list), []
    for seed in chosen_seeds(args):
        true, takes, stated = scene(seed, speech)
        scores["Eight round", SHAPES[seed % 3]].append(score(true, takes[:-1], stated[:-1]))
        scores["And one above", SHAPES[seed % 3]].append(score(true, takes, stated))
        again = sbldoa.calibrate(takes[:-1], true, stated[:-1], sample_rate=RATE)
        changed = not np.array_equal(again.positions_m, true.positions_m)
        moved.append(bool(changed or again.delays_s or again.phases_deg))
    titles = "Channels right", "Shape right", "Median error", "Directions within 3°"
    header("Takes", "Shape", *titles, "Boards with all within 3°", "Worst", "Median size error")
    for key, each in sorted(scores.items()):
        channels, shapes, errors, sizes = zip(*each, strict=True)
        worst = np.array([e.max() for e in errors])
        counts = (f"{sum(right)} of {len(each)}" for right in (channels, shapes, worst <= 3))
        median = f"{np.median(np.concatenate(errors)):.1f}°"
        share = f"{np.mean([np.mean(e <= 3) for e in errors]):.0%}"
        cells = next(counts), next(counts), median, share, next(counts), f"{worst.max():.1f}°"
        row(*key, *cells, f"{np.median(sizes):.1%}")
    print(
        f"\nCorrect arrays whose positions, delays or phases changed: {sum(moved)} of {len(moved)}"
    )


if __name__ == "__main__":
    main()
