"""Positions from several arrays, in simulated rooms and on the two real rings of AV16.3.

python -m benchmarks.places [--speech FOLDER] [--av16 FOLDER] [--first-seed N] [--rooms N]
"""

import argparse
import collections
from pathlib import Path

import numpy as np

from benchmarks.places import scenes
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row
from benchmarks.support.scenes import AV16_RING, add_speech_option
from sbldoa.fusion.layout import Site
from sbldoa.geometry.directions import unit_vectors
from sbldoa.offline.triangulation.triangulate import fuse, triangulate

GHOST_M = 0.5  # A ghost is a position farther than this from every talker, on the floor plan.
WARM_UP_S = 1.0  # Talkers who are missed before this time do not count.


def fused(site, logs):
    frames = []
    sources, warnings = fuse(site, logs, dict.fromkeys(logs, 0.0), frames.append)
    return sources, warnings, frames


def gaps_m(points_m, truth_m):
    """Return the distances (points, talkers) on the floor plan."""
    points_m = np.reshape(points_m, (-1, 1, 3))
    return np.linalg.norm((points_m - truth_m)[..., :2], axis=-1)


class Tally:
    """The figures of one kind of scene."""

    def __init__(self):
        self.of = collections.defaultdict(list)

    def add(self, scene, names=None):
        site, logs = scenes.part(scene, names)
        sources, warnings, frames = fused(site, logs)
        self.of["alarms"].append(any("does not fit" in text for text in warnings))
        ids = collections.defaultdict(set)
        for frame in frames:
            truth_m, sounding = scene.truth(frame.time_s)
            active = [position for position in frame.positions if position.active]
            gaps = gaps_m([position.position_m for position in active], truth_m)
            self.of["ghosts"].append((gaps.min(axis=1) > GHOST_M).any())
            limits_m = np.maximum(GHOST_M, [3 * position.std_m for position in active])
            self.of["unwarned"].append((gaps.min(axis=1) > limits_m).any())
            if frame.time_s > WARM_UP_S:
                self.of["shown"] += list(gaps.min(axis=0, initial=9)[sounding] <= GHOST_M)
            for position, gap in zip(active, gaps, strict=True):
                rise_m = position.position_m[2] - truth_m[gap.argmin(), 2]
                self.of["live"].append((gap.min(), position.std_m))
                self.of["heights"].append((abs(rise_m), position.height_std_m))
                if gap.min() <= GHOST_M:
                    ids[gap.argmin()].add(position.id)
        self.of["ids"] += map(len, ids.values())
        if scene.is_still:
            gaps = gaps_m([source.position_m for source in sources], scene.truth(0)[0])
            self.of["found"] += list(gaps.min(axis=0, initial=9) <= GHOST_M)
            self.of["whole"] += [(g.min(), s.std_m) for g, s in zip(gaps, sources, strict=True)]

    def live_cells(self):
        errors_m, stds_m = np.transpose(self.of["live"])
        rises_m, rise_stds_m = np.transpose(self.of["heights"])
        return (
            f"{np.median(errors_m):.2f} m",
            f"{np.mean(self.of['ghosts']):.1%}",
            f"{np.mean(self.of['unwarned']):.1%}",
            f"{np.mean(self.of['shown']):.0%}",
            f"{np.median(stds_m):.2f} m",
            f"{np.mean(errors_m <= 2 * stds_m):.0%}",
            f"{np.median(rises_m):.2f} m, {np.mean(rises_m <= 2 * rise_stds_m):.0%}",
            f"{np.mean(self.of['ids']):.2f}",
        )

    def whole_cells(self):
        errors_m, stds_m = np.transpose(self.of["whole"])
        return (
            f"{sum(self.of['found'])} of {len(self.of['found'])}",
            f"{np.median(errors_m):.2f} m",
            f"{errors_m.max():.2f} m",
            int((errors_m > GHOST_M).sum()),
            f"{np.mean(errors_m <= 2 * stds_m):.0%}",
            sum(self.of["alarms"]),
        )


def rooms(seeds, speech):
    tallies = collections.defaultdict(Tally)
    for seed in seeds:
        together = scenes.talkers(seed, speech)
        tallies["Three rings, two talkers at once"].add(together)
        tallies["Two rings, two talkers at once"].add(together, scenes.NAMES[:2])
        if seed % 2 == 0:
            tallies["Three rings, taking turns"].add(scenes.talkers(seed, speech, turns=True))
            tallies["Three lines of 4 on the walls"].add(scenes.talkers(seed, speech, lines=True))
    for seed in seeds[: max(1, len(seeds) // 6)]:
        walk = scenes.walker(seed, speech)
        tallies["Three rings, a walking talker"].add(walk)
        tallies["Two rings, a walking talker"].add(walk, scenes.NAMES[:2])
    header("Whole recordings", "Found", "Median", "Worst", "Over 0.5 m", "Within 2 std", "Alarms")
    for label, tally in tallies.items():
        if tally.of["whole"]:
            row(label, *tally.whole_cells())
    header(
        "Frames",
        "Median",
        "Ghosts",
        "Beyond 3 std",
        "Shown",
        "std_m",
        "Within 2 std",
        "Height",
        "Ids",
    )
    for label, tally in tallies.items():
        row(label, *tally.live_cells())


def outcome(warning, name):
    """Classify what the warning says of the misplaced array `name`."""
    if f"pose of {name}" in warning:
        return "named"
    return "suspect" if name in warning else "another" if warning else "unwarned"


def wrong_poses(seeds, speech):
    faults = {
        "Turned by 20°": {"turn_deg": 20},
        "Turned by 45°": {"turn_deg": -45},
        "Turned by 90°": {"turn_deg": 90},
        "Moved by 1 m": {"shift_m": 1.0},
    }
    header(
        "One of three poses", "Named", "Among suspects", "Another named", "No warning", "Over 0.5 m"
    )
    for label, fault in faults.items():
        counts = collections.Counter()
        for seed in seeds:
            scene, name = scenes.talkers(seed, speech), scenes.NAMES[seed % 3]
            sources, warnings, _ = fused(scenes.misplaced(scene.site, name, **fault), scene.logs)
            warning = next((text for text in warnings if "does not fit" in text), "")
            counts[outcome(warning, name)] += 1
            gaps = gaps_m([source.position_m for source in sources], scene.truth(0)[0])
            counts["wrong"] += (gaps.min(axis=1) > GHOST_M).sum()
        row(label, *(counts[key] for key in ("named", "suspect", "another", "unwarned", "wrong")))


def real_rings(folder):
    """Two rings of 8 on a table, 0.8 m apart, and one talker who moves. There are no labels."""
    site = Site(
        {
            name: {"array": AV16_RING, "position_m": [0, y_m, 0]}
            for name, y_m in (("array1", 0.4), ("array2", -0.4))
        }
    )
    frames = []
    files = {name: sorted((Path(folder) / name).glob("*.wav")) for name in site.arrays}
    result = triangulate(files, site, on_frame=frames.append)
    misses_m, apart_deg, stds_m, n_active = [], [], [], 0
    for frame in frames:
        bearings = [report.bearings for report in frame.arrays.values()]
        n_active += all(any(bearing.active for bearing in each) for each in bearings)
        for position in [position for position in frame.positions if position.active][:1]:
            pair = [b for each in bearings for b in each if b.position == position.id]
            rays = np.array([unit_vectors(b.azimuth_deg, b.elevation_deg) for b in pair])
            normal = np.cross(*rays)
            misses_m.append(abs(0.8 * normal[1]) / np.linalg.norm(normal))
            apart_deg.append(abs(np.diff(np.degrees(np.arctan2(rays[:, 2], np.abs(rays[:, 0]))))))
            stds_m.append(position.std_m)
    header("AV16.3", "Placed", "Bearings pass, median", "90th percentile", "Tilt", "std_m", "Ids")
    row(
        f"{result.duration_s:.0f} s",
        f"{len(misses_m)} of {n_active} frames",
        *(f"{np.quantile(misses_m, share):.2f} m" for share in (0.5, 0.9)),
        f"{np.median(apart_deg):.1f}°",
        f"{np.median(stds_m):.2f} m",
        len(result.sources),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_speech_option(parser)
    parser.add_argument("--av16", help="The folder that holds array1/ and array2/.")
    add_seed_options(parser, first=100, count=18, flag="--rooms")
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    rooms(seeds, arguments.speech)
    wrong_poses(seeds, arguments.speech)
    if arguments.av16:
        real_rings(arguments.av16)


if __name__ == "__main__":
    main()
