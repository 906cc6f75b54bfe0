"""Sources within one beam, and steady ones, which only the long-term analysis shows."""

import numpy as np
import pytest

from sbldoa import Array, Localizer, locate
from sbldoa.audio import network
from sbldoa.inputs.simulator import Emitter, Simulator
from tests.pipeline.test_rooms import in_room, speech
from tests.support.audio import RATE, RING, are_at, arriving, band_noise, noisy

LINE = Array.line(20, 0.086)


def mixed(array, levels_db, band_hz, seconds=4):
    """`levels_db` has each azimuth's level over one sensor's noise."""
    waves = (
        10 ** (level_db / 20)
        * arriving(band_noise(seconds, seed, band_hz=band_hz), azimuth_deg, array=array)
        for seed, (azimuth_deg, level_db) in enumerate(levels_db.items())
    )
    return 0.1 * noisy(sum(waves), snr_db=0)


def run(samples, array):
    """Return the frames after 1.5 s, and `locate`'s result."""
    frames = []
    result = locate(samples, array, sample_rate=RATE, on_frame=frames.append)
    return [frame for frame in frames if frame.time_s > 1.5], result


@pytest.mark.parametrize(
    ("array", "levels_db", "band_hz"),
    [
        (LINE, {87: 12, 92: 22, 165: 20}, (1950, 2050)),
        (LINE, {87: -10, 92: 0, 165: -2}, (1950, 2050)),
        (LINE, {87: 12, 92: 22, 165: 20}, (300, 2000)),
        (LINE, {87: 20, 92: 20}, (300, 4000)),
        (LINE, {89.5: 20, 92: 20}, (300, 2000)),
        (Array.ring(24, 0.4), {40: 20, 44: 20}, (300, 4000)),
        (Array.grid(6, 6, 0.06), {200: 20, 205: 15}, (300, 4000)),
    ],
)
def test_sources_within_a_beam_each_get_a_track(array, levels_db, band_hz):
    frames, result = run(mixed(array, levels_db, band_hz), array)
    assert np.mean([are_at(frame.tracks, *levels_db, within_deg=1) for frame in frames]) >= 0.9
    assert are_at(result.sources, *levels_db, within_deg=1)


def test_two_talkers_within_a_beam_each_get_a_track():
    waves = (arriving(speech(5, seed), az, array=LINE) for seed, az in enumerate((87, 92)))
    frames, result = run(noisy(sum(waves)), LINE)
    assert np.mean([are_at(frame.tracks, 87, 92, within_deg=1) for frame in frames]) >= 0.9
    assert are_at(result.sources, 87, 92, within_deg=1)


def test_a_neighbour_that_joins_later_is_resolved():
    late = arriving(band_noise(14, 1, band_hz=(300, 2000)), 92, array=LINE)
    late[: 8 * RATE] = 0
    samples = noisy(arriving(band_noise(14, 0, band_hz=(300, 2000)), 88, array=LINE) + late)
    frames = Localizer(LINE, RATE).process(samples)
    assert all(are_at(f.tracks, 88, within_deg=1) for f in frames if 1 < f.time_s < 8)
    assert are_at(frames[-1].tracks, 88, 92, within_deg=1)


@pytest.mark.parametrize("apart_deg", [0.3, 0.6, 1.0])
def test_sources_that_cannot_be_parted_share_an_error_bar(apart_deg):
    truth = {90: 10, 90 + apart_deg: 10}
    frames, _ = run(mixed(LINE, truth, (300, 2000)), LINE)
    for azimuth_deg in truth:
        assert any(abs(t.azimuth_deg - azimuth_deg) < 2 * t.std_deg for t in frames[-1].tracks)


def test_the_network_cannot_veto_a_steady_source(monkeypatch):
    last = (weights := network.trained()).last.copy()
    last[:, 0, [network.SOUNDING, network.PRESENT]] = 0
    last[-1, 0, [network.SOUNDING, network.PRESENT]] = -20  # The biases.
    monkeypatch.setattr(network, "trained", lambda: weights._replace(last=last))
    fan = in_room(band_noise(13, band_hz=(100, 7000)), 200)[RATE:]
    fan[9 * RATE :] = 0
    frames, _ = run(noisy(fan), RING)
    running = [frame.tracks for frame in frames if frame.time_s < 9]
    assert all(are_at(tracks, 200, within_deg=6) and tracks[0].active for tracks in running)
    assert {tracks[0].id for tracks in running} == {1} and running[-1][0].steady
    assert not any(t.active for frame in frames if frame.time_s > 9.7 for t in frame.tracks)


@pytest.mark.parametrize("speed_deg_s", [1, 3, 10])
def test_a_source_that_moves_is_not_split(speed_deg_s):
    emitters = [Emitter(70, speed_deg_s=speed_deg_s, kind="steady")]
    frames, _ = run(Simulator(LINE, emitters, duration_s=6).render(), LINE)
    assert all(are_at(f.tracks, 70 + speed_deg_s * f.time_s, within_deg=2) for f in frames)


@pytest.mark.parametrize("array", [RING, Array.ring(8, 0.1)], ids=repr)
def test_an_even_diffuse_field_gives_no_track(array):
    rng, length = np.random.default_rng(0), 20 * RATE
    frequency_hz = np.fft.rfftfreq(length, 1 / RATE)
    apart_m = np.linalg.norm(array.positions_m[:, None] - array.positions_m, axis=2)
    coherence = np.sinc(2 * frequency_hz[:, None, None] * apart_m / 343)
    mixing = np.linalg.cholesky(coherence + 1e-6 * np.eye(array.n_sensors))
    white = np.fft.rfft(rng.standard_normal((length, array.n_sensors)), axis=0)
    field = 0.05 * np.fft.irfft((mixing @ white[:, :, None])[:, :, 0], axis=0)
    assert not any(frame.tracks for frame in Localizer(array, RATE).process(noisy(field)))
