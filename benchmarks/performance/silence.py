"""What skipping unchanged noise saves, and whether it delays a track.

python -m benchmarks.performance.silence
"""

import itertools
import math
import time
from unittest import mock

import numpy as np

import sbldoa
from benchmarks.performance.cpu import RINGS, own_cost, two_talkers
from benchmarks.support.common import header, one_thread, row, timed
from benchmarks.support.scenes import RATE
from sbldoa.audio.finder import AudioFinder
from tests.support.audio import arriving, band_noise, noisy

BANDS_HZ = (300, 7000), (800, 1200), (1990, 2010)
SECOND = 16_384  # Eight blocks.


def _seconds_cost(array, samples):
    """Return the CPU time of making a `Localizer`, and then that of each second."""
    localizer, made_s = timed(sbldoa.Localizer, array, RATE, clock=time.process_time)
    pieces = np.split(samples[: len(samples) // SECOND * SECOND], len(samples) // SECOND)
    return [made_s, *(timed(localizer.process, p, clock=time.process_time)[1] for p in pieces)]


def costs():
    """Each figure is the best of five. The noise lasts 20 s, of which the first are searched."""
    header("Ring of", "Noise over two talkers", "First second over a later one", "With the set-up")
    for count, radius_m in RINGS.items():
        array = sbldoa.Array.ring(count, radius_m)
        talk = two_talkers(array)
        takes = talk, noisy(0 * talk)
        talk_s, noise_s = np.min([[own_cost(array, x) for x in takes] for _ in range(5)], axis=0)
        made_s, first_s, *later_s = np.min([_seconds_cost(array, talk) for _ in range(5)], axis=0)
        ratios = noise_s / talk_s, first_s / np.mean(later_s), (made_s + first_s) / np.mean(later_s)
        row(count, *(f"{ratio:.2f}" for ratio in ratios))


def _delay_s(array, samples, start_s, azimuth_deg):
    for frame in sbldoa.Localizer(array, RATE).process(samples):
        if any(abs(math.remainder(t.azimuth_deg - azimuth_deg, 360)) < 10 for t in frame.tracks):
            return frame.time_s - start_s
    return math.inf


def _never_skipping(*arguments, request=AudioFinder._request, **named):
    return request(*arguments, **named)._replace(may_skip=False)


def delays(n_seeds=4):
    """Noise of three bandwidths starts at once, or after 5 to 7 s, and lasts 6 s."""
    header("SNR, dB", "Starts", "Found", "Never skipping", "Later", "Sooner", "Mean change, s")
    for snr_db in 10, 0, -6, -12:
        pairs = []
        for seed, (count, band_hz, is_late) in enumerate(
            n_seeds * list(itertools.product((4, 8), BANDS_HZ, (False, True)))
        ):
            rng, array = np.random.default_rng(seed), sbldoa.Array.ring(count, RINGS[count])
            start_s, azimuth_deg = is_late * rng.uniform(5, 7), rng.uniform(0, 360)
            silence = np.zeros((round(start_s * RATE), count))
            sound = arriving(band_noise(6, seed, band_hz=band_hz), azimuth_deg, array=array)
            scene = array, noisy(np.r_[silence, sound], snr_db, seed), start_s, azimuth_deg
            with mock.patch.object(AudioFinder, "_request", _never_skipping):
                reference_s = _delay_s(*scene)
            pairs.append((_delay_s(*scene), reference_s))
        own, reference = np.transpose(pairs)
        both = np.isfinite(own + reference)
        counts = np.isfinite(own), np.isfinite(reference), own > reference, own < reference
        row(snr_db, len(own), *map(np.sum, counts), f"{np.mean(own[both] - reference[both]):+.3f}")


if __name__ == "__main__":
    one_thread()
    costs()
    delays()
