"""The speaker and events in simulated rooms: python -m benchmarks.events

`python -m training.sources .cache/sounds` fetches the speech. A turn runs from its first sound to
its last. A silent seat coughs every 4 s, 3 dB above the talkers' mean. Only waiting would tell a
cough between two turns from a first word, and that would lose too many frames.
"""

import argparse

import numpy as np

from benchmarks.events.meeting import meeting, recorded_coughs, synthetic_cough
from benchmarks.events.speaker import speaker_scores
from benchmarks.events.turns import turn_scores
from benchmarks.everyday.sounds import Sounds, add_sounds_option
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row

_DELAY_S, _TALK_TIME_ERROR = 0.7, 0.05  # The targets.


def report_speaker(cases):
    delays = "Median delay, s", f"Within {_DELAY_S} s"
    header("Room", "Turns", "Frames right", *delays, "Coughs that got the floor")
    for name, meetings in cases.items():
        right, delays_s, coughs = speaker_scores(meetings)
        row(
            name,
            len(delays_s),
            f"{right.mean():.1%}",
            f"{np.median(delays_s):.2f}",
            f"{np.mean(delays_s <= _DELAY_S):.1%}",
            f"{coughs[:, 1].sum()} of {len(coughs)}" if len(coughs) else "-",
        )


def report_events(cases):
    talk_time = "Talk time: median error", f"Seats within {_TALK_TIME_ERROR:.0%}", "Worst seat"
    header("Room", "Event F1", *talk_time, "Diarization error", "With a collar")
    for name, meetings in cases.items():
        if any(each.coughs for each in meetings):  # They are events too, and no turns.
            continue
        f1, errors, *rates = turn_scores(meetings)
        row(
            name,
            f"{f1:.3f}",
            f"{np.median(np.abs(errors)):.1%}",
            f"{np.sum(np.abs(errors) <= _TALK_TIME_ERROR)} of {len(errors)}",
            f"{max(errors, key=abs):+.0%}",
            *(f"{rate:.1%}" for rate in rates),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_seed_options(parser, first=3000, count=18, tuned_on="500 to 517")
    parser.add_argument("--coughs", help="A folder of mono WAV files, one cough each.")
    add_sounds_option(parser)
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    sounds = Sounds(arguments.sounds)
    options = {"Meeting": {}, "With synthetic coughs": {"coughs": synthetic_cough}}
    if arguments.coughs:
        options["With real coughs"] = {"coughs": recorded_coughs(arguments.coughs)}
    options["Hall"] = {"room": "Hall"}
    cases = {
        name: [meeting(seed, sounds, **chosen) for seed in seeds]
        for name, chosen in options.items()
    }
    cases["Meeting of 3 minutes"] = [meeting(seed, sounds, duration_s=180) for seed in seeds[:3]]
    report_speaker(cases)
    report_events(cases)
