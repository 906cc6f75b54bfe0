"""Range from one array in a room: python -m benchmarks.places.ranging

A ring of 16 at 0.4 m radius records a talker at 0.9 to 2 m, in a room of 0.4 s at 25 dB. The
microphones differ by 1 dB and 0.5 mm.
"""

import argparse

import numpy as np

import sbldoa
from benchmarks.support import scenes
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row
from sbldoa.geometry.directions import unit_vectors

RING = sbldoa.Array.ring(16, 0.4)


def scene(seed, speech):
    """Return the samples, the talker's azimuth and the range."""
    rng = np.random.default_rng(seed)
    centre_m, size_m = np.r_[rng.uniform(2.5, 3.5, 2), 1.1], np.r_[rng.uniform(6, 8, 2), 3]
    azimuth_deg, range_m = rng.uniform(0, 360), rng.uniform(0.9, 2)
    place_m = centre_m + range_m * unit_vectors(azimuth_deg, rng.uniform(0, 20))
    microphones_m = centre_m + RING.positions_m + 5e-4 * rng.standard_normal((16, 3))
    [response] = scenes.responses(size_m, 0.4, microphones_m, [place_m])
    samples = scenes.convolved(scenes.talk(rng, 4 * scenes.RATE, 1, speech)[0], response)
    samples *= 10 ** (rng.standard_normal(16) / 20)
    return scenes.with_noise(rng, samples, 25), azimuth_deg, range_m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_speech_option(parser)
    add_seed_options(parser, first=1000, count=30, tuned_on="those below 100", flag="--scenes")
    arguments = parser.parse_args()
    one_thread()
    errors, covered, alone, unwarned = [], 0, 0, 0
    for seed in chosen_seeds(arguments):
        samples, _, range_m = scene(seed, arguments.speech)
        near, far = (
            sbldoa.locate(samples, RING, sample_rate=scenes.RATE, range_m=span)
            for span in ((0.5, 5), None)
        )
        alone += len(near.sources) == 1
        unwarned += len(far.sources) > 1 and not far.warnings
        if near.sources and (source := near.sources[0]).range_m is not None:
            errors.append(abs(source.range_m / range_m - 1))
            covered += abs(source.range_m - range_m) < 2 * source.range_std_m
    titles = "With a range", "Median error", "Largest", "Within two deviations", "One source"
    header("Scenes", *titles, "Split unwarned without range_m")
    shares = (f"{np.quantile(errors, share):.1%}" for share in (0.5, 1))
    row(arguments.n_seeds, len(errors), *shares, covered, alone, unwarned)
