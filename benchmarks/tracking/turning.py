"""Turning arrays, fast talkers and changes of talker: python -m benchmarks.tracking.turning"""

import argparse
import functools
from collections import Counter, defaultdict

import numpy as np

import sbldoa
from benchmarks.support import scenes
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row
from benchmarks.support.scenes import RATE
from benchmarks.tracking.walking import tracks_of
from sbldoa.geometry.directions import turn_deg

RATE_DEG_S = 120.0
STEP_DEG = 5  # Between the simulated positions. Signals are interpolated between them.
SEATS_DEG = np.array([70.0, 200.0])
HEADING_SAMPLES = RATE // 20  # From one heading to the next.
_RING = scenes.ARRAYS["ring of 4"]
_TIME_S = np.arange(9 * RATE) / RATE


@functools.cache
def _circle():
    """Return each seat's responses at every place that a microphone of the ring passes."""
    return scenes.responses_around(sbldoa.Array.ring(360 // STEP_DEG, 0.032), SEATS_DEG)


@functools.cache
def _arc():
    """Return the ring's responses to a talker at each step from 0 to 120 degrees."""
    return scenes.responses_around(_RING, np.arange(0, 121, STEP_DEG))


def turning_scene(rng, n_talkers, is_silent, speech):
    """The ring turns from 2.5 s for 1 to 4 s. Returns the samples and each one's heading."""
    stop_s = 2.5 + rng.uniform(1, 4)
    turned_deg = rng.choice([-1, 1]) * RATE_DEG_S * np.clip(_TIME_S, 2.5, stop_s)
    heading_deg = rng.uniform(0, 360) + turned_deg
    sounds = ~(is_silent & (_TIME_S > 2.2) & (stop_s + 0.3 > _TIME_S))
    signals = scenes.talk(rng, len(_TIME_S), n_talkers, speech)
    field = sum(scenes.convolved(s * sounds, r) for s, r in zip(signals, _circle(), strict=False))
    place, share = np.divmod((heading_deg[:, None] + 90 * np.arange(4)) / STEP_DEG, 1)
    before, after = (
        np.take_along_axis(field, (place.astype(int) + k) % field.shape[1], 1) for k in (0, 1)
    )
    return scenes.with_noise(rng, before + share * (after - before), 20), heading_deg


def follow(samples, heading_deg, is_given):
    """Return each id's azimuths in the world, and whether any frame had a warning."""
    localizer, paths, has_warned = sbldoa.Localizer(_RING, RATE), defaultdict(list), False
    for end in range(HEADING_SAMPLES, len(samples) + 1, HEADING_SAMPLES):
        given = heading_deg[end - 1] % 360 if is_given else None
        for frame in localizer.process(samples[end - HEADING_SAMPLES : end], given):
            has_warned |= bool(frame.warnings)
            for track in frame.tracks:
                added_deg = track.azimuth_deg + heading_deg[round(frame.time_s * RATE) - 1]
                paths[track.id].append(track.world_azimuth_deg if is_given else added_deg)
    return paths, has_warned


def turning_arrays(seeds, speech):
    titles = "One id each, always within 8°, no ghost", "Median of the worst error, °", "Warned"
    header(f"The array turns at {RATE_DEG_S:g}° a second", *titles, "Without the heading")
    cases = {
        "One talker, who talks on": (1, False),
        "One talker, silent meanwhile": (1, True),
        "Two talkers, who talk on": (2, False),
        "Two talkers, silent meanwhile": (2, True),
    }
    for name, (n_talkers, is_silent) in cases.items():
        tally, worst_deg = Counter(), []
        for seed in seeds:
            scene = turning_scene(np.random.default_rng(seed), n_talkers, is_silent, speech)
            for is_given in False, True:
                paths, has_warned = follow(*scene, is_given)
                errors = [[np.abs(turn_deg(p, s)).max() for s in SEATS_DEG] for p in paths.values()]
                worst = np.min(errors, axis=1).max()
                seats = sorted(np.argmin(errors, axis=1))
                tally[is_given] += seats == [*range(n_talkers)] and worst < 8
            tally["warned"] += has_warned
            worst_deg.append(worst)
        right, warned, blind = (f"{tally[key] / len(seeds):.0%}" for key in (True, "warned", False))
        row(name, right, f"{np.median(worst_deg):.1f}", warned, blind)


def fast_turn(rng, speech):
    """Whether a talker keeps one id who goes 90 degrees round the ring in a second."""
    steps = (
        15 + 90 * np.clip(rng.choice([-1, 1]) * (_TIME_S - rng.uniform(3, 4)), 0, 1)
    ) / STEP_DEG
    (signal,) = scenes.talk(rng, len(_TIME_S), 1, speech)
    mix = sum(
        scenes.convolved(signal * np.maximum(0, 1 - np.abs(steps - step)), response)
        for step, response in enumerate(_arc())
    )
    frames = tracks_of(_RING, scenes.with_noise(rng, mix, 20))
    return len({key for _, tracks in frames for key, _ in tracks}) == 1


def conversation(rng, speech):
    """Whether two seats 30 to 120 degrees apart keep their ids through turns with hardly a gap."""
    seats = np.array([0, rng.integers(30 // STEP_DEG, len(_arc()))])
    ends_s = np.cumsum(rng.uniform(0.8, 2.5, 12))
    turn = np.searchsorted(ends_s, _TIME_S)
    sounds = ends_s[turn] - _TIME_S > rng.uniform(0, 0.3, 12)[turn]
    mix = sum(
        scenes.convolved(signal * sounds * (turn % 2 == k), _arc()[seats[k]])
        for k, signal in enumerate(scenes.talk(rng, len(_TIME_S), 2, speech))
    )
    frames = tracks_of(_RING, scenes.with_noise(rng, mix, 20))
    pairs = {
        (key, np.abs(turn_deg(azimuth_deg, STEP_DEG * seats)).argmin())
        for _, tracks in frames
        for key, azimuth_deg in tracks
    }
    return len(pairs) == len(dict(pairs)) == len({seat for _, seat in pairs}) == 2


def moving_talkers(seeds, speech):
    header("The array stands still", "Right")
    cases = {
        "A talker goes 90° round it in a second, and keeps one id": fast_turn,
        "Two seats take turns, and each keeps its own id": conversation,
    }
    for name, is_right in cases.items():
        row(name, f"{np.mean([is_right(np.random.default_rng(s), speech) for s in seeds]):.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_speech_option(parser)
    add_seed_options(
        parser, first=1000, count=40, tuned_on="0 to 39", help="Turning arrays take half as many."
    )
    arguments = parser.parse_args()
    one_thread()
    seeds = chosen_seeds(arguments)
    turning_arrays(seeds[: (len(seeds) + 1) // 2], arguments.speech)
    moving_talkers(seeds, arguments.speech)
