"""Arrays that turn, with the sound simulated at each moment's real microphone positions."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from sbldoa import Array, InputError, Localizer
from sbldoa.geometry.directions import turn_deg, unit_vectors
from sbldoa.inputs.simulator import Emitter, Simulator
from sbldoa.pipeline.heading import Headings
from tests.support.audio import LINE, RATE, RING, noisy

SQUARE_M = 0.03 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [0, 0]])
ARRAYS = {
    "ring": RING,
    "ring of 8": Array.ring(8, 0.05),
    "line": LINE,
    "upright": Array(SQUARE_M @ [[1, 0, 0], [0, 0, 1]]),
    "tilted": Array(SQUARE_M @ [[1, 0, 0], [0, 0.6, 0.8]]),
}


def turning(array, heading_deg, emitters, seconds, seed=0):
    """`heading_deg` is a function of time. The emitters' azimuths are the world's."""
    time_s, total = np.arange(round(seconds * RATE)) / RATE, 0
    for k, emitter in enumerate(emitters):
        dry = Simulator(RING, [emitter], duration_s=seconds, snr_db=99, seed=9 * seed + k).render()
        fine = resample_poly(dry[:, 0], 8, 1)
        ahead_s = (
            unit_vectors(emitter.azimuth_deg - heading_deg(time_s)) @ array.positions_m.T / 343
        )
        total = total + np.interp(time_s[:, None] + ahead_s, np.arange(len(fine)) / 8 / RATE, fine)
    return noisy(total, 25, seed)


def followed(array, heading_deg, samples, step=800, **settings):
    localizer, frames = Localizer(array, RATE, **settings), []
    for start in range(0, len(samples), step):
        piece = samples[start : start + step]
        frames += localizer.process(piece, heading_deg((start + len(piece)) / RATE) % 360)
    return frames


def spin(rate_deg_s, start_s, stop_s):
    return lambda time_s: 350 + rate_deg_s * (np.clip(time_s, start_s, stop_s) - start_s)


def errors_deg(frames, world_deg):
    return np.abs([turn_deg(t.world_azimuth_deg, world_deg) for f in frames for t in f.tracks])


def ids(frames):
    return {track.id for frame in frames for track in frame.tracks}


@pytest.mark.parametrize("name", ["ring", "ring of 8"])
@pytest.mark.parametrize("rate_deg_s", [120, -120, 30])
@pytest.mark.parametrize("off_s", [0, 4])
def test_a_talker_keeps_its_id_and_place_through_speech_or_silence(name, rate_deg_s, off_s):
    heading = spin(rate_deg_s, 2.2, 5.7)
    samples = turning(ARRAYS[name], heading, [Emitter(70, on_s=2, off_s=off_s)], 8)
    frames = followed(ARRAYS[name], heading, samples)
    assert ids(frames) == {1} and frames[-1].tracks[0].active
    assert errors_deg(frames, 70).max() < 8
    for frame in frames:
        for track in frame.tracks:
            in_world_deg = track.azimuth_deg + heading(frame.time_s)
            assert abs(turn_deg(track.world_azimuth_deg, in_world_deg)) < 3


@pytest.mark.parametrize("name", ["line", "upright", "tilted"])
@pytest.mark.parametrize("world_deg", [70, 250])
@pytest.mark.parametrize(("rate_deg_s", "off_s"), [(120, 0), (-25, 0), (35, 3)])
def test_a_turn_tells_a_source_from_its_mirror_image(name, world_deg, rate_deg_s, off_s):
    heading = spin(rate_deg_s, 2.2, 4.2)
    samples = turning(ARRAYS[name], heading, [Emitter(world_deg, on_s=2, off_s=off_s)], 7)
    frames = followed(ARRAYS[name], heading, samples)
    assert ids(frames) == {1}
    assert errors_deg(frames[-8:], world_deg).max() < 8


@pytest.mark.parametrize("name", ["ring", "ring of 8"])
@pytest.mark.parametrize("rate_deg_s", [90, 120, -180])
def test_a_turn_by_whole_microphones_is_no_slip_of_the_channels(name, rate_deg_s):
    heading_deg = spin(rate_deg_s, 2, 5)
    for seed in range(3):
        samples = turning(ARRAYS[name], heading_deg, [Emitter(70)], 6, seed)
        assert not any(frame.warnings for frame in followed(ARRAYS[name], heading_deg, samples))


def test_zones_keep_to_the_world_and_ignored_sectors_to_the_array():
    heading = spin(90, 2, 3)
    samples = turning(RING, heading, [Emitter(70), Emitter(190)], 5)
    settings = {"zones": {"Ann": {"azimuth_deg": [50, 90]}}, "ignore_sectors_deg": [(95, 125)]}
    frames = followed(RING, heading, samples, **settings)
    assert {track.zone for track in frames[14].tracks} == {"Ann", None}
    assert [track.zone for track in frames[-1].tracks] == ["Ann"]
    assert {source.zone for frame in frames[-8:] for source in frame.sources} == {"Ann"}


def test_frames_do_not_depend_on_how_often_an_even_turn_is_reported():
    heading = spin(100, 0, 9)
    samples = turning(RING, heading, [Emitter(70)], 3)
    localizer = Localizer(RING, RATE)
    localizer.process(samples[:0], heading_deg=350)
    seldom = [
        f for k in range(3) for f in localizer.process(samples[k * RATE :][:RATE], heading(k + 1))
    ]
    often = followed(RING, heading, samples, 100)
    assert errors_deg(seldom, 70) == pytest.approx(errors_deg(often, 70), abs=0.5)


def test_a_late_heading_is_extrapolated_only_during_a_turn_and_only_briefly():
    def at_2000(*given):
        headings = Headings(RATE, 1.0)
        for sample, heading_deg in given:
            headings.add(sample, heading_deg)
        return headings.turn(0, 2000).end_deg

    assert at_2000((0, 350), (500, 0), (1000, 10)) == pytest.approx(390)
    assert at_2000((0, 0), (500, 0), (1000, 90)) == 90
    assert at_2000((0, 0), (100, 5), (200, 10)) == 10
    assert at_2000((1000, 5), (1000, 20)) == 20


@pytest.mark.parametrize("bad", [np.nan, np.inf, "north", True])
def test_a_bad_heading_is_refused_before_any_audio_is_taken(bad):
    localizer = Localizer(RING, RATE)
    with pytest.raises(InputError, match="heading_deg"):
        localizer.process(np.zeros((4096, 4)), bad)
    (frame,) = localizer.process(noisy(np.zeros((2048, 4))))
    assert frame.seq == 0
