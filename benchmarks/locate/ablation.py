"""SBL against a plain SRP scan inside the same pipeline: python -m benchmarks.locate.ablation"""

import argparse
from collections import Counter
from pathlib import Path
from unittest import mock

import sbldoa
from benchmarks.everyday.rooms import ROOMS, everyday
from benchmarks.everyday.scores import frame_f1, score
from benchmarks.everyday.sounds import Sounds, add_sounds_option
from benchmarks.locate import recordings
from benchmarks.support import scenes
from benchmarks.support.common import found, header, locate_f1, one_thread, row
from sbldoa.audio.plan import AudioPlan
from sbldoa.pipeline.media import MEDIA
from training.scan import scan_finder


def listed(scene):
    sources = sbldoa.locate(scene.samples, scene.array, sample_rate=scene.sample_rate).sources
    hits = found([source.azimuth_deg for source in sources], scene.azimuth_deg)
    return Counter(labels=len(scene.azimuth_deg), listed=len(sources), found=hits)


def compare(name, cases, count, f1):
    with_sbl, with_scan = Counter(), Counter()
    for case in cases:
        with_sbl += count(case)
        with mock.patch.dict(MEDIA, {AudioPlan: MEDIA[AudioPlan]._replace(finder=scan_finder)}):
            with_scan += count(case)
    row(name, f"{f1(with_sbl):.3f}", f"{f1(with_scan):.3f}", f"{f1(with_sbl) - f1(with_scan):+.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, help="A folder with a manifest.json.")
    parser.add_argument("--seeds", type=int, default=6, help="For each everyday room.")
    parser.add_argument("--rooms", type=int, default=60)
    add_sounds_option(parser)
    arguments = parser.parse_args()
    one_thread()
    sounds, seeds = Sounds(arguments.sounds), range(1000, 1000 + arguments.seeds)
    header("Scenes", "F1 with SBL", "With the scan", "SBL's lead")
    takes = (everyday(name, seed, sounds) for name in ROOMS for seed in seeds)
    compare("Everyday rooms, by frame", takes, score, frame_f1)
    rooms = map(scenes.room, range(1000, 1000 + arguments.rooms))
    compare("Simulated rooms, `locate`", rooms, listed, locate_f1)
    if arguments.recordings:
        compare(
            "Recordings, `locate`", recordings.scenes_in(arguments.recordings), listed, locate_f1
        )
