"""Everyday rooms, scored frame by frame: python -m benchmarks.everyday"""

import argparse
from collections import Counter

from benchmarks.everyday import hard_cases
from benchmarks.everyday.rooms import ROOMS, everyday
from benchmarks.everyday.scores import frame_f1, score, share
from benchmarks.everyday.sounds import Sounds, add_sounds_option
from benchmarks.support.common import (
    add_seed_options,
    chosen_seeds,
    header,
    locate_f1,
    one_thread,
    row,
)


def report(title, cases):
    titles = "F1", "Ids a source", "`locate` F1", "Tracks covered", "`locate` covered"
    header(title, *titles, "Speech called speech", "Other sounds called speech")
    for name, recordings in cases.items():
        tally = sum((score(recording, **settings) for recording, settings in recordings), Counter())
        row(
            name,
            f"{frame_f1(tally):.3f}",
            f"{tally['ids'] / max(tally['tracked_sources'], 1):.2f}",
            f"{locate_f1(tally):.3f}",
            share(tally, "tracks_covered", "hits"),
            share(tally, "covered", "found"),
            share(tally, "speech as speech", "speech hits"),
            share(tally, "other as speech", "other hits"),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_seed_options(parser, first=1000, count=18, tuned_on="500 to 511")
    parser.add_argument("--head", help="A SOFA file, to add talkers round that head.")
    add_sounds_option(parser)
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    sounds = Sounds(arguments.sounds)

    def recordings(name):
        return ((everyday(name, seed, sounds), {}) for seed in seeds)

    report("Room", {name: recordings(name) for name in ROOMS})
    report("Case", hard_cases.cases(seeds, sounds, arguments.head))
