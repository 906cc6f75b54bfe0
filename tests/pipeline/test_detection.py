import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbldoa import Array, Localizer, locate
from sbldoa.audio.front_end import AudioFrontEnd
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import NO_MASK, Weighting, points_of
from sbldoa.bayes.wideband import gamma
from sbldoa.inputs.simulator import Emitter, Simulator
from sbldoa.pipeline.pipeline import Pipeline
from sbldoa.stream.settings import Settings
from tests.support.audio import LINE, RATE, RING, are_at, arriving, band_noise, noisy, scene

SOLID = Array(0.06 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [0, 0, 1.5]]) / 2)


def frames(samples, array=RING, rate=RATE, **settings):
    return Localizer(array, rate, **settings).process(samples)


def sources(samples, array=RING, **settings):
    return locate(samples, array, sample_rate=RATE, **settings).sources


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 44100, 48000, 96000])
def test_any_sample_rate(rate):
    last = frames(scene(rate=rate), rate=rate)[-1]
    assert are_at(last.sources, 60) and are_at(last.tracks, 60)
    assert 1.86 < last.time_s <= 2
    assert last.sources[0].power_db == pytest.approx(20 * np.log10(0.05), abs=1.5)


@pytest.mark.parametrize(
    "array",
    [
        Array.line(2, 0.08),
        LINE,
        Array.line(8, 0.25),
        Array.ring(3, 0.02),
        Array.ring(32, 0.3),
        SOLID,
    ],
    ids=repr,
)
def test_any_array(array):
    localizer = Localizer(array, RATE)
    last = localizer.process(scene(135, array=array))[-1]
    assert are_at(last.tracks, 135)
    assert localizer.grid.azimuth_deg[last.spectrum.argmax()] == pytest.approx(135, abs=6)


@pytest.mark.parametrize(("array", "reported_deg"), [(RING, 40), (SOLID, -40)])
def test_only_a_solid_array_tells_below_from_above(array, reported_deg):
    [source] = sources(scene(60, -40, array), array)
    assert (source.azimuth_deg, source.elevation_deg) == pytest.approx((60, reported_deg), abs=2)


def test_a_line_gives_one_steady_angle_for_front_and_back():
    samples = np.concatenate([scene(azimuth, array=LINE, seconds=10) for azimuth in (60, 300)])
    assert all(are_at(frame.tracks, 60) for frame in frames(samples, LINE)[3:])
    result = locate(samples, LINE, sample_rate=RATE)
    assert (result.ambiguity, result.sources[0].elevation_deg) == ("cone", None)


def test_the_wideband_update_is_the_fast_rule():
    """Dense NumPy finds q / s = 1 where gamma has settled, and no direction that wants more."""
    pipeline = Pipeline(plan := AudioPlan(RING, RATE, Settings()))
    pipeline.finder.worker.tolerance, pipeline.finder.worker.max_iterations = 0.0, 300
    pipeline.finder.configure(plan)
    samples = scene(61, 20)[:2048] + scene(200, 10, seed=1)[:2048]
    [frame], block = pipeline.feed(samples), AudioFrontEnd(plan).fill(samples)
    fields = block.values, np.arange(4), block.power, block.health.rms, block.padded, NO_MASK
    points = points_of(Weighting.of(plan), *fields)
    (real, imag), (weight, _) = gamma.band_covariances(points.snapshots, points.weights, 4)
    distances_m = np.linalg.norm(RING.positions_m[:, None] - RING.positions_m, axis=2)
    q = s = 0
    for f, frequency_hz in enumerate(points.frequency_hz):
        A = np.exp(2j * np.pi * frequency_hz / 343 * RING.positions_m @ plan.grid.directions.T)
        white, diffuse = pipeline.finder.worker._noise[:, f]
        noise = white * np.eye(4) + diffuse * np.sinc(2 * plan.centres_hz[f] * distances_m / 343)
        WA = np.linalg.solve((A * frame.spectrum) @ A.conj().T + noise, A)
        q += weight[f] * np.sum(WA.conj() * ((real + 1j * imag)[:, :, f] @ WA), axis=0).real
        s += weight[f] * np.sum(A.conj() * WA, axis=0).real
    assert (q / s)[frame.spectrum > 0.05] == pytest.approx(1, abs=0.02)
    assert (q / s).max() < 1.2


def test_a_source_that_jumps_shows_within_two_blocks():
    found = frames(np.concatenate([scene(60)[: 8 * 2048], scene(250, seed=1)]))
    assert are_at(found[7].sources, 60) and are_at(found[9].sources, 250)


def test_noise_gives_nothing_even_with_a_count():
    for samples in noisy(np.zeros((30 * RATE, 4))), np.zeros((RATE, 4)):
        assert not any(frame.sources or frame.tracks for frame in frames(samples, n_sources=2))
        assert sources(samples, n_sources=2) == []


def test_a_steady_tone_is_found():
    tone = np.sin(2 * np.pi * 1010 * np.arange(2 * RATE) / RATE)
    assert are_at(frames(noisy(arriving(tone, 60, array=LINE), 30), LINE)[-1].tracks, 60)


def test_a_click_shows_in_sources():
    click = np.zeros(2 * RATE)
    click[17_000:17_080] = 3 * band_noise()[:80]
    [heard] = [frame for frame in frames(noisy(arriving(click, 200))) if frame.sources]
    assert are_at(heard.sources, 200, within_deg=5)


@pytest.mark.parametrize("gain", [1.0, 0.3, 0.1])
def test_a_loud_source_does_not_hide_a_weak_one(gain):
    samples = noisy(arriving(band_noise(), 60) + gain * arriving(band_noise(seed=1), 170), 35)
    assert are_at(frames(samples)[-1].tracks, 60, 170)
    found = sources(samples)
    assert are_at(found, 60, 170)
    assert found[1].power_db - found[0].power_db == pytest.approx(20 * np.log10(gain), abs=6)
    assert are_at(sources(samples, n_sources=1), 60) or gain == 1


def test_a_ceiling_echo_is_no_second_talker():
    direct, echo = (Simulator(SOLID, [Emitter(60, e)], duration_s=4).render() for e in (5, 55))
    samples = direct + 0.7 * np.roll(echo, 60, axis=0)
    assert are_at(sources(samples, SOLID), 60)
    assert {track.id for frame in frames(samples, SOLID) for track in frame.tracks} == {1}


def test_a_talker_appears_beside_motors_and_sectors_hide_them():
    emitters = [Emitter(45, kind="steady"), Emitter(315, kind="steady"), Emitter(180, start_s=5)]
    samples = Simulator(RING, emitters, duration_s=8).render()
    assert are_at(frames(samples)[-1].tracks, 45, 315, 180, within_deg=5)
    masked = {"ignore_sectors_deg": [(300, 60)]}
    assert are_at(frames(samples, **masked)[-1].tracks, 180)
    assert are_at(sources(samples, **masked), 180)


def test_the_band_chooses_between_sources_and_can_change_live():
    low, high = band_noise(band_hz=(400, 1800)), band_noise(seed=1, band_hz=(3000, 5000))
    samples, localizer = noisy(arriving(low, 60) + arriving(high, 250)), Localizer(RING, RATE)
    before = localizer.process(samples)[-1]
    localizer.configure(band_hz=(2500, 6000), block_s=0.256)
    after = localizer.process(samples)[-1]
    assert are_at(before.sources, 60, 250) and are_at(after.sources, 250)
    assert (after.seq, after.time_s) == (before.seq + 8, pytest.approx(1.92 + 8 * 0.256))
    assert after.tracks[0].id == before.tracks[0].id


def test_error_bars_match_the_spread_and_widen_as_the_array_shrinks():
    stated = []
    for radius_m in 0.032, 0.008:
        array = Array.ring(4, radius_m).replace(model_error=0)
        found = [sources(scene(array=array, seed=seed), array)[0] for seed in range(200)]
        stated.append(np.mean([source.std_deg for source in found]))
        assert stated[-1] == pytest.approx(np.std([s.azimuth_deg for s in found]), rel=0.25)
    assert stated[1] / stated[0] == pytest.approx(4, rel=0.3)


def test_a_brief_talker_in_a_long_recording_is_listed_with_its_times():
    emitters = [Emitter(40), Emitter(200, start_s=70, stop_s=73)]
    found = sources(Simulator(RING, emitters, duration_s=120).render())
    assert are_at(found, 40, 200)
    spans = max(found, key=lambda source: source.azimuth_deg).activity_s
    assert (spans[0][0], spans[-1][1]) == pytest.approx((70, 73), abs=0.5)


@given(cuts=st.lists(st.integers(0, RATE), max_size=12))
def test_chunking_changes_nothing(cuts):
    samples, localizer = scene(seconds=1), Localizer(RING, RATE)
    pieces = [
        frame for part in np.split(samples, sorted(cuts)) for frame in localizer.process(part)
    ]
    assert [frame.to_dict() for frame in pieces] == [frame.to_dict() for frame in frames(samples)]


@given(
    turn=st.floats(0, 360),
    shift=st.tuples(*[st.floats(-100, 100)] * 3),
    order=st.permutations(range(4)),
    exponent=st.integers(-30, 30),
)
def test_gain_rotation_translation_and_order_change_nothing(turn, shift, order, exponent):
    [plain] = sources(samples := scene(seconds=1).astype(float))
    moved = Array(RING.rotated(turn).positions_m[order] + shift)
    assert are_at(
        sources(10.0**exponent * samples[:, order], moved), plain.azimuth_deg + turn, within_deg=0.3
    )


def test_six_sources_round_a_ring_of_16_give_six():
    array, truth = Array.ring(16, 0.1), range(10, 360, 60)
    samples = noisy(sum(arriving(band_noise(seed=a), a, array=array) for a in truth))
    last = frames(samples, array)[-1]
    assert are_at(last.sources, *truth) and are_at(last.tracks, *truth)
    assert are_at(sources(samples, array), *truth)
