"""Blocks of unchanged noise go without a search, and a new sound is noticed as soon as ever."""

import numpy as np
import pytest

import sbldoa
from sbldoa.audio.finder import AudioFinder
from tests.support.audio import RATE, RING, are_at, arriving, band_noise, noisy

QUIET_S = 6.05


def frames(samples, **settings):
    return sbldoa.Localizer(RING, RATE, **settings).process(samples)


def skipped_share(found):
    return np.mean([frame.iterations == 0 for frame in found])


def diffuse(seconds):
    """Noise with the coherence of an even diffuse field (Habets et al., 2008)."""
    white = np.fft.rfft(np.random.default_rng(0).normal(size=(seconds * RATE, 4)), axis=0)
    apart_s = np.linalg.norm(RING.positions_m[:, None] - RING.positions_m, axis=2) / 343
    coherence = np.sinc(2 * np.fft.rfftfreq(seconds * RATE, 1 / RATE)[:, None, None] * apart_s)
    mixing = np.linalg.cholesky(coherence + 1e-9 * np.eye(4))
    return 0.01 * np.fft.irfft((mixing @ white[:, :, None])[:, :, 0], axis=0)


@pytest.mark.parametrize("is_diffuse", [False, True])
def test_steady_noise_is_mostly_skipped(is_diffuse):
    found = frames(noisy(diffuse(12) if is_diffuse else np.zeros((12 * RATE, 4)), 30))
    assert skipped_share(found[32:]) > 0.7 and not any(frame.tracks for frame in found)
    assert all(frame.channel_states == ["ok"] * 4 and not frame.warnings for frame in found)


@pytest.mark.parametrize("band_hz", [(300, 7000), (800, 1200), (1995, 2005)])
@pytest.mark.parametrize("snr_db", [20, -3])
def test_a_new_sound_gets_its_track_as_soon_as_with_every_block_searched(
    monkeypatch, band_hz, snr_db
):
    def first_track_s():
        found = frames(samples)
        assert are_at(found[-1].tracks, 130, within_deg=8)
        return next(frame.time_s for frame in found if frame.tracks), skipped_share(found)

    signal = np.r_[np.zeros(round(QUIET_S * RATE)), band_noise(2, band_hz=band_hz)]
    samples, request = noisy(arriving(signal, 130), snr_db), AudioFinder._request
    time_s, share = first_track_s()
    monkeypatch.setattr(
        AudioFinder, "_request", lambda *a, **k: request(*a, **k)._replace(may_skip=False)
    )
    expected_s, no_share = first_track_s()
    assert QUIET_S < time_s <= expected_s and share > 0.2 and no_share == 0


def test_a_source_that_is_there_from_the_start_is_never_skipped():
    found = frames(noisy(arriving(band_noise(8), 130), 0))
    assert skipped_share(found) == 0 and are_at(found[-1].tracks, 130)


def test_a_source_that_fades_in_is_found():
    gain = np.r_[np.zeros(4 * RATE), np.linspace(0, 1, 20 * RATE)]
    found = frames(noisy(arriving(gain * band_noise(24), 130), 0))
    assert are_at(found[-40].tracks, 130, within_deg=5) and skipped_share(found[:60]) > 0.3


def test_a_source_is_found_that_replaces_noise_of_the_same_spectrum():
    rng = np.random.default_rng(0)
    source = arriving(rng.normal(size=4 * RATE), 130)
    found = frames(np.r_[rng.normal(0, 0.05, (6 * RATE, 4)), source])
    assert are_at(found[-1].tracks, 130)


def test_no_block_is_skipped_if_the_count_is_given():
    assert skipped_share(frames(noisy(np.zeros((6 * RATE, 4))), n_sources=1)) == 0
