"""Sound arrays in scenes whose delays are hard to measure. None may be said not to fit."""

import functools

import numpy as np
import pytest

from sbldoa import Array, locate
from tests.support import faults
from tests.support.audio import RATE, arriving, band_noise, calls, noisy

CORNERS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
OCTAHEDRON = Array(0.048 * np.r_[np.eye(3), -np.eye(3), np.zeros((1, 3))])


def is_warned(samples, array, rate=RATE, **settings):
    result = locate(noisy(samples, 25), array, sample_rate=rate, **settings)
    assert result.sources
    return any("does not fit" in text for text in result.warnings)


def in_room(receive, seed, echo_gain):
    """Syllables from the horizon, and 200 echoes from all sides that decay by 60 dB in 0.5 s."""
    rng, signal = np.random.default_rng(seed), band_noise(2.5, seed, band_hz=(200, 7000))
    signal = faults.syllables(signal, seed)
    samples = receive(signal, rng.uniform(0, 360), 0)
    for delay_s in rng.uniform(0.003, 0.15, 200):
        echo = echo_gain * 10 ** (-6 * delay_s) * np.roll(signal, round(delay_s * RATE))
        samples += receive(echo, rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))))
    return samples


@functools.cache
def on_octahedron(seed):
    return in_room(lambda *wave: arriving(*wave, OCTAHEDRON), seed, 0.12)


@pytest.mark.parametrize("band_hz", [(300, 1200), (500, 2500), (2000, 5000)], ids=str)
def test_a_narrow_band_in_a_room(band_hz):
    assert not is_warned(on_octahedron(0), OCTAHEDRON, band_hz=band_hz)


def test_three_talkers_in_a_low_band():
    assert not is_warned(sum(map(on_octahedron, range(3))), OCTAHEDRON, band_hz=(500, 2000))


@pytest.mark.parametrize("seed", range(6))
def test_ambisonics_in_a_room(seed):
    assert not is_warned(in_room(faults.ambix, seed, 0.15), Array.load("ambix-1"))


@pytest.mark.parametrize("array", [Array.ring(8, 0.1), Array(0.04 * CORNERS), Array(0.1 * CORNERS)])
@pytest.mark.parametrize("azimuth_deg", [150, 260])
def test_two_birds_at_once(array, azimuth_deg):
    low = arriving(calls(RATE, 2000, 3600, length_s=0.15, period_s=0.4), 35, 10, array)
    high = arriving(calls(RATE, 6500, 4500, length_s=0.15, period_s=0.4), azimuth_deg, 25, array)
    assert not is_warned(low + high, array)


@pytest.mark.parametrize("band_hz", [None, (300, 4000)], ids=str)
def test_two_close_sources_on_a_long_line(band_hz):
    line = Array.line(20, 0.086)
    samples = sum(arriving(band_noise(4, a, band_hz=(300, 4000)), a, 0, line) for a in (87, 92))
    assert not is_warned(samples, line, band_hz=band_hz)


def test_a_near_talker_on_a_long_line():
    line, signal = Array.line(20, 0.086), faults.syllables(band_noise(4.5))
    paths_m = np.linalg.norm(1.2 * faults.unit(86) - line.positions_m, axis=1)
    samples = faults.delayed(0.05 * np.outer(signal, 1 / paths_m), paths_m / 343 * RATE)
    assert not is_warned(samples, line)
