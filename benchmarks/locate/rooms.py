"""Simulated rooms.

python -m benchmarks.locate.rooms

The defaults were tuned on seeds below 500.
"""

import argparse

from benchmarks.locate import scoring
from benchmarks.support import peers, scenes
from benchmarks.support.common import add_seed_options, chosen_seeds, one_thread

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_seed_options(parser, first=1000, count=200, flag="--rooms")
    scenes.add_speech_option(parser)
    peers.add_odas_option(parser)
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    scoring.report((scenes.room(seed, arguments.speech) for seed in seeds), arguments.odas)
