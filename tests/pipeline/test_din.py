"""An uneven din's peaks are no sources, and a source that stands over them is one."""

import numpy as np
import pytest

from sbldoa import Array, Localizer
from sbldoa.audio import network
from tests.support.audio import RATE, are_at, arriving, band_noise, noisy

RING = Array.ring(8, 0.1)
SECONDS = 5
PEAKS_HZ = {110: 1900, 200: 2600, 290: 3300}  # Each azimuth's lowest frequency.


def waves(azimuths_deg, band_hz, seed=0):
    """Independent noises, whose powers sum to 1."""
    signals = (band_noise(SECONDS, seed + k, band_hz=band_hz) for k in range(len(azimuths_deg)))
    total = sum(arriving(s, at, array=RING) for s, at in zip(signals, azimuths_deg, strict=True))
    return total / np.sqrt(len(azimuths_deg))


def peaks():
    """Three noises, each with a high band to itself."""
    return sum(waves([at], (low_hz, low_hz + 700), at) for at, low_hz in PEAKS_HZ.items())


def last_tracks(monkeypatch, samples, log_odds):
    """Return the active tracks of each frame after 3 s.

    The network denies every candidate for 2 s, and then gives each of them these `log_odds`.
    """
    last, columns = (weights := network.trained()).last.copy(), [network.SOUNDING, network.PRESENT]
    monkeypatch.setattr(network, "trained", lambda: weights._replace(last=last))
    last[:, 0, columns], localizer, frames = 0, Localizer(RING, RATE), []
    for piece, bias in zip(np.split(samples, [16 * 2048]), (-20, log_odds), strict=True):
        last[-1, 0, columns] = bias
        frames += localizer.process(piece)
    return [[t for t in frame.tracks if t.active] for frame in frames if frame.time_s > 3]


@pytest.mark.parametrize("log_odds", [-20, 2], ids=["network denies", "network accepts all"])
def test_a_machine_is_the_only_track_in_an_uneven_din(monkeypatch, log_odds):
    low, high = (np.random.default_rng(seed).uniform(0, 360, 30) for seed in range(2))
    din = waves(low, (300, 1900), 400) + 0.25 * waves(high, (1900, 4000), 500) + 0.15 * peaks()
    samples = noisy(0.8 * waves([40], (300, 2200)) + din, 30)
    assert all(are_at(tracks, 40) for tracks in last_tracks(monkeypatch, samples, log_odds))


def test_the_same_peaks_are_sources_in_an_even_background(monkeypatch):
    rumble = np.array([band_noise(SECONDS, k, band_hz=(300, 1900)) for k in range(8)]).T
    samples = noisy(0.05 * rumble + 0.25 * peaks(), snr_db=3)
    assert all(are_at(tracks, *PEAKS_HZ) for tracks in last_tracks(monkeypatch, samples, -20))
