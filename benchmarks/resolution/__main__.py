"""How close two sources may be in a live stream: python -m benchmarks.resolution"""

import argparse
from collections import defaultdict

import numpy as np

import sbldoa
from benchmarks.everyday.acoustics import RATE
from benchmarks.everyday.sounds import Sounds, add_sounds_option
from benchmarks.resolution import baselines
from benchmarks.resolution.scenes import DURATION_S, EXAMPLES, LINE, SETTLED_S, Scene, render
from benchmarks.support.common import (
    add_seed_options,
    chosen_seeds,
    header,
    matched,
    one_thread,
    row,
)

SEPARATIONS_DEG = 16, 12, 8, 6, 5, 4, 3, 2, 1.5, 1, 0.7, 0.5, 0.3
RESOLVED_SHARE = 0.9


def are_exactly(estimates_deg, truth_deg, most_deg=np.inf):
    """Within a third of the separation and within `most_deg`, with none left over."""
    tolerance_deg = min(most_deg, np.diff(np.sort(truth_deg)).min() / 3)
    if len(estimates_deg) != len(truth_deg):
        return False
    return bool((np.abs(matched(estimates_deg, truth_deg)[2]) <= tolerance_deg).all())


def live(scene, samples, most_deg=np.inf):
    """Return whether each frame's tracks are right, and whether `locate`'s list is."""
    frames = []
    result = sbldoa.locate(samples, scene.array, sample_rate=RATE, on_frame=frames.append)
    lists = [frame.tracks for frame in frames if frame.time_s > SETTLED_S] + [result.sources]
    *tracks, listed = (
        are_exactly([d.azimuth_deg for d in x], scene.azimuths_deg, most_deg) for x in lists
    )
    return tracks, listed


def least_separations_deg(snr_db, in_room, seeds):
    """Return each method's last separation before the first at which it fails."""
    least, failed = {}, set()
    for apart_deg in SEPARATIONS_DEG:
        right = defaultdict(list)
        for seed in seeds:
            first_deg = np.random.default_rng(seed).uniform(75, 95)
            azimuths_deg = first_deg, first_deg + apart_deg
            scene = Scene(LINE, azimuths_deg, (snr_db, snr_db), (300, 2000), in_room)
            samples = render(scene, seed, None)
            right["sbldoa"] += live(scene, samples)[0] if "sbldoa" not in failed else [False]
            for end_s in np.arange(SETTLED_S, DURATION_S, 1.0):
                for name, found in baselines.estimates_deg(scene, samples, end_s).items():
                    right[name].append(are_exactly(found, azimuths_deg))
        failed |= {name for name in right if np.mean(right[name]) < RESOLVED_SHARE}
        least |= dict.fromkeys(right.keys() - failed, f"{apart_deg:g}°")
        if failed == right.keys():
            break
    return [least.get(name, "-") for name in right]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_seed_options(parser, first=1000, count=5, tuned_on="0 to 9")
    parser.add_argument("--examples-only", action="store_true")
    add_sounds_option(parser)
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    sounds = Sounds(arguments.sounds)
    header("Scene", "Frames with exactly its sources", "In the worst run", "`locate` right")
    for name, scene in EXAMPLES.items():
        runs = [live(scene, render(scene, seed, sounds), most_deg=1) for seed in seeds]
        shares, listed = [np.mean(tracks) for tracks, _ in runs], sum(ok for _, ok in runs)
        row(name, f"{np.mean(shares):.0%}", f"{min(shares):.0%}", f"{listed} of {len(runs)}")
    if not arguments.examples_only:
        header("Place", "SNR", "sbldoa", "Beamformer", "MUSIC")
        for place, levels_db in (("Free field", (20, 10, 0, -10)), ("Room", (20, 0))):
            for snr_db in levels_db:
                row(place, f"{snr_db} dB", *least_separations_deg(snr_db, place == "Room", seeds))
