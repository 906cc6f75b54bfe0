"""Kinds of scene and sounds that the network was not trained on: python -m benchmarks.held_out"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

import sbldoa
from benchmarks.everyday.scores import frame_f1, score, share
from benchmarks.held_out.kinds import ALL_KINDS, KINDS, HeldOutSounds, scene
from benchmarks.support.common import header, locate_f1, one_thread, row
from benchmarks.support.other_version import OtherVersion

COLUMNS = {
    "F1": lambda tally: f"{frame_f1(tally):.3f}",
    "Recall": lambda tally: share(tally, "hits", "sounding"),
    "`locate` F1": lambda tally: f"{locate_f1(tally):.2f}" if tally["labels"] else "-",
    "Tracks covered": lambda tally: share(tally, "tracks_covered", "hits"),
    "`locate` covered": lambda tally: share(tally, "covered", "found"),
    "Other sounds called speech": lambda tally: share(tally, "other as speech", "other hits"),
}


def cell(values):
    return values[0] + "".join(f" ({value})" for value in values[1:])


def report(names, seeds, sounds, versions):
    header("Kind", "Relative in training", *COLUMNS)
    scores = {}
    for name in names:
        tallies = [Counter() for _ in versions]
        for seed in seeds:
            recording = scene(name, seed, sounds)
            for tally, locate in zip(tallies, versions, strict=True):
                tally += score(recording, locate)
        scores[name] = list(map(frame_f1, tallies))
        cells = (cell(list(map(column, tallies))) for column in COLUMNS.values())
        row(name, "yes" if ALL_KINDS[name].has_relative else "no", *cells)
    print()
    names = [name for name in names if name in KINDS]
    unrelated = [name for name in names if not KINDS[name].has_relative]
    for title, chosen in ("kinds", names), ("kinds with no relative", unrelated):
        if chosen:
            means = np.mean([scores[name] for name in chosen], axis=0)
            print(f"Mean frame F1 of {len(chosen)} {title}:", cell([f"{m:.3f}" for m in means]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sounds", type=Path, required=True, help="FOLDER/held-out of `training.sources`."
    )
    parser.add_argument("--kinds", nargs="+", choices=ALL_KINDS, default=list(ALL_KINDS))
    parser.add_argument("--seeds", type=int, default=12, help="Scenes of each kind.")
    parser.add_argument("--first-seed", type=int, default=1000, help="Tune on seeds under 1000.")
    parser.add_argument(
        "--against",
        metavar="PYTHON",
        action="append",
        default=[],
        help="An interpreter that has another version of sbldoa. Its figures stand in brackets.",
    )
    arguments = parser.parse_args()
    one_thread()
    report(
        arguments.kinds,
        range(arguments.first_seed, arguments.first_seed + arguments.seeds),
        HeldOutSounds(arguments.sounds),
        [sbldoa.locate] + [OtherVersion(python).locate for python in arguments.against],
    )
