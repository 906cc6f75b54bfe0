import numpy as np
import pytest

from sbldoa import Array, Localizer, locate
from sbldoa.audio.plan import AudioPlan
from sbldoa.geometry.directions import unit_vectors
from sbldoa.inputs.simulator import DEMO_ARRAY, Emitter, Simulator
from sbldoa.results import Source
from sbldoa.stream.detection import Detection, packed
from sbldoa.stream.settings import Settings
from sbldoa.tracking.tracker import Tracker
from tests.support.audio import (
    LINE,
    RATE,
    RING,
    are_at,
    arriving,
    band_noise,
    noisy,
    scene,
)


def follow(emitters, seconds, array=RING, **settings):
    return Localizer(array, RATE, **settings).process(
        Simulator(array, emitters, duration_s=seconds).render()
    )


def ids(frames):
    return {track.id for frame in frames for track in frame.tracks}


def test_an_id_lasts_across_north_and_through_pauses():
    frames = follow([Emitter(300, speed_deg_s=20, on_s=2, off_s=1)], 8)
    assert ids(frames) == {1}
    assert all(are_at(f.tracks, 300 + 20 * f.time_s, within_deg=10) for f in frames[4:])
    assert [frames[index].tracks[0].active for index in (12, 22, 28)] == [True, False, True]


@pytest.mark.parametrize("array", [RING, LINE, Array.ring(8, 0.05)], ids=repr)
@pytest.mark.parametrize("kind", ["speech", "steady"])
def test_ids_last_through_a_crossing(array, kind):
    emitters = [Emitter(40, speed_deg_s=15, kind=kind), Emitter(140, speed_deg_s=-15, kind=kind)]
    frames = follow(emitters, 6.5, array)
    before, after = (
        sorted(f.tracks, key=lambda t: t.azimuth_deg) for f in (frames[10], frames[-1])
    )
    assert len(ids(frames)) == 2
    assert [track.id for track in before] == [track.id for track in reversed(after)]


def test_bursts_each_get_a_new_track_that_ends_after_the_hold_time():
    bursts = [np.r_[arriving(band_noise(1), 70 * k), np.zeros((5 * RATE, 4))] for k in range(5)]
    frames = Localizer(RING, RATE).process(noisy(np.concatenate(bursts)))
    for k in range(5):
        alive = [frame for frame in frames if k + 1 in ids([frame])]
        assert all(are_at(frame.tracks, 70 * k) for frame in alive)
        assert alive[0].time_s - 6 * k <= 0.4
        assert alive[-1].time_s - 6 * k == pytest.approx(1 + 2, abs=0.2)
    assert frames[-1].tracks == []


def test_the_count_limits_the_tracks_and_invents_none():
    assert len(Localizer(RING, RATE, n_sources=5).process(scene())[-1].tracks) == 1
    assert max(len(f.tracks) for f in follow([Emitter(40), Emitter(200)], 4, n_sources=1)) == 1
    with pytest.raises(ValueError, match="from 1 to 8"):
        Localizer(RING, RATE, n_sources=9)


@pytest.mark.parametrize("snr_db", [3, 20])
def test_a_tracks_error_bar_reflects_its_spread(snr_db):
    exact = RING.replace(model_error=0)
    frames = Localizer(exact, RATE).process(noisy(arriving(band_noise(30), 60), snr_db))[30:]
    spread = np.std([frame.tracks[0].azimuth_deg for frame in frames])
    assert 0.6 < np.mean([frame.tracks[0].std_deg for frame in frames]) / spread < 2


@pytest.mark.parametrize("sounding", [True, False])
def test_no_track_is_reported_inside_an_ignored_sector(sounding):
    localizer = Localizer(RING, RATE)
    assert localizer.process(scene(60))[-1].tracks
    localizer.configure(ignore_sectors_deg=[(50, 70)])
    assert not ids(localizer.process(scene(60) if sounding else noisy(0 * scene())))


def test_held_tracks_make_room_for_a_live_source():
    array = Array.ring(8, 0.05)
    bursts = [arriving(band_noise(0.7, k), 25 * k, array=array) for k in range(14)]
    last = Localizer(array, RATE, hold_s=60).process(noisy(np.concatenate(bursts)))[-1]
    assert are_at([track for track in last.tracks if track.active], 325)


def test_detections_on_different_channels_never_join():
    plan = AudioPlan(RING, RATE, Settings())
    tracker = Tracker(plan, 1)
    seen = [
        Detection.of(Source(0.0, 0.0, None, 1.0, 0.0, 1.0, frequency_hz=hz), [1, 0, 0], 3.0, 25e3)
        for hz in (433.1e6, 433.2e6)
    ]
    tracks = [tracker.step(0.128 * block, packed(seen)) for block in range(1, 40)][-1]
    assert sorted(track.frequency_hz for track in tracks) == [433.1e6, 433.2e6]


def test_locate_gives_a_walker_as_one_source_with_the_id_of_its_track():
    emitters, frames = [Emitter(20, speed_deg_s=15), Emitter(250)], []
    samples = Simulator(RING, emitters, duration_s=8).render()
    result = locate(samples, RING, sample_rate=RATE, on_frame=frames.append)
    walker, seated = sorted(result.sources, key=lambda source: source.path is None)
    assert {walker.id, seated.id} == ids(frames)
    assert seated.path is None and are_at([seated], 250)
    times_s, azimuths_deg, _ = np.transpose(walker.path)
    assert azimuths_deg == pytest.approx(20 + 15 * times_s, abs=7)
    assert times_s[-1] - times_s[0] > 7


@pytest.mark.parametrize("array", [RING, Array.ring(8, 0.05)], ids=repr)
@pytest.mark.parametrize("start_s", [3.5, 4.0, 4.5])
def test_a_talker_who_starts_as_a_walker_passes_gets_an_id_of_their_own(array, start_s):
    frames = follow([Emitter(40, speed_deg_s=15), Emitter(100, start_s=start_s)], 9, array)
    walker, newcomer = frames[-1].tracks
    assert (walker.id, newcomer.id) == (1, 2)
    assert are_at([walker], 175, within_deg=5) and are_at([newcomer], 100)


def test_a_walker_leaves_the_id_of_a_seat_that_it_passes():
    frames = follow([Emitter(20, speed_deg_s=20), Emitter(120, on_s=2, off_s=6)], 9.5)
    before, after = ({t.id: t for t in frame.tracks} for frame in (frames[12], frames[-1]))
    assert ids(frames) == {1, 2}
    assert [are_at([before[i]], 120) for i in (1, 2)] == [are_at([after[i]], 120) for i in (1, 2)]


def test_the_demo_scene_ends_with_its_three_talkers():
    array = Array.load(DEMO_ARRAY)
    frames = Localizer(array, RATE).process(Simulator(array, duration_s=23).render())
    assert len(ids(frames)) == 3
    assert [t.azimuth_deg for t in frames[-1].tracks] == pytest.approx([247, 115, 140], abs=3)


def test_a_slow_walker_keeps_its_id_past_a_seat_that_speaks_again_just_then():
    array = Array.load(DEMO_ARRAY)
    for seed in range(12):
        frames = Localizer(array, RATE).process(Simulator(array, duration_s=23, seed=seed).render())
        before, after = frames[46].tracks, frames[-1].tracks  # At 6 s and at 22.9 s.
        assert are_at(before, 94, 200, 140) and len(after) == 3
        first = [t.id for a in (94, 200, 140) for t in before if are_at([t], a)]
        last = [t.id for a in (247, 115, 140) for t in after if are_at([t], a, within_deg=5)]
        assert first == last and len(ids(frames)) == 3, seed


def tracked(directions_deg):
    """Track one sure detection a block, from each (azimuth, elevation), or none for None."""
    tracker = Tracker(AudioPlan(RING, RATE, Settings()), 1)
    for block, angles in enumerate(directions_deg):
        source = angles and Source(*angles, None, 2.0, 0.0, 4.0)
        found = [Detection.of(source, unit_vectors(*angles).tolist(), 6.0)] if angles else []
        yield tracker.step(0.128 * (block + 1), packed(found))


@pytest.mark.parametrize("n_silent", [0, 2, 8, 30])
@pytest.mark.parametrize(
    "seats",
    [((110, 25), (290, 20)), ((110, 50), (290, 55)), ((180, 20), (225, 35)), ((180, 0), (200, 0))],
)
def test_an_id_never_jumps_to_another_seat(seats, n_silent):
    first = 2 if seats[1][0] - seats[0][0] > 40 else 8  # A brief sound nearby may be a walker's.
    turns = [[seats[k % 2]] * n + [None] * n_silent for k, n in enumerate([first, 12, 12, 3, 12])]
    frames = list(tracked([angles for turn in turns for angles in turn]))
    assert {(t.id, round(t.azimuth_deg)) for tracks in frames for t in tracks} == {
        (1, seats[0][0]),
        (2, seats[1][0]),
    }


@pytest.mark.parametrize("kind", ["speech", "steady"])
@pytest.mark.parametrize("seed", range(3))
def test_an_id_survives_a_turn_of_90_degrees_in_a_second(kind, seed):
    dry = Simulator(RING, [Emitter(0, kind=kind)], duration_s=6, snr_db=99, seed=seed).render()[
        :, 0
    ]
    path_deg = 100 - 90 * np.clip(np.arange(len(dry)) / RATE - 3, 0, 1)
    samples = sum(
        arriving(20 * dry * np.maximum(0, 1 - np.abs(path_deg - at) / 3), at)
        for at in range(10, 101, 3)
    )
    frames = Localizer(RING, RATE).process(noisy(samples, 25, seed))
    assert ids(frames) == {1} and are_at(frames[-1].tracks, 10)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("path_deg", "n_ids"),
    [
        ([30, 31, 52, 53, 75, 75], 1),
        ([22, 31, 38, 56, 64, 80], 1),
        ([None, 45, 46, None, 70, 72], 1),
        ([None] * 5 + [55, 56, 78, 80], 1),  # After a long pause.
        ([30, 33, 35, 56, 72], 1),  # A long syllable.
        ([20, 33, 45], 2),  # A blend of two talkers, which settles on the second.
        ([None, 65], 2),
        ([None] * 5 + [65], 2),
    ],
)
def test_a_turn_that_is_heard_syllable_by_syllable_is_told_from_a_new_talker(path_deg, n_ids, sign):
    last_deg = 90 if n_ids == 1 else path_deg[-1]
    offsets_deg = [0] * 20 + path_deg + [last_deg] * 20
    frames = list(tracked([None if d is None else (180 + sign * d, 0) for d in offsets_deg]))
    assert len({track.id for tracks in frames for track in tracks}) == n_ids
    assert are_at(frames[-1], 180 + sign * last_deg, within_deg=5) and frames[-1][0].id == n_ids


@pytest.mark.parametrize(
    ("speech", "log_odds", "n_ids"), [(0.1, 0.8, 0), (0.1, 2.0, 1), (0.9, 0.8, 1)]
)
def test_doubtful_blocks_add_up_to_a_track_only_if_they_are_speech(speech, log_odds, n_ids):
    tracker, source = Tracker(AudioPlan(RING, RATE, Settings()), 1), Source(60, 0, None, 2, 0, 4)
    direction = unit_vectors(60, 0).tolist()
    found = Detection.of(source, direction, log_odds, presence=log_odds, speech=speech)
    frames = [tracker.step(0.128 * (block + 1), packed([found])) for block in range(40)]
    assert len({track.id for tracks in frames for track in tracks}) == n_ids


def test_a_count_of_one_keeps_the_stronger_source_although_the_weaker_came_first():
    weak, strong = (
        arriving(band_noise(5, 1, band_hz=(300, 3000)), 160),
        band_noise(5, 2, band_hz=(3500, 5000)),
    )
    strong[: 2 * RATE] = 0
    samples, frames = noisy(0.1 * weak + arriving(strong, 40), 40), []
    result = locate(samples, RING, 1, sample_rate=RATE, on_frame=frames.append)
    assert are_at(result.sources, 40) and are_at(frames[12].tracks, 160)
    assert all(are_at(frame.tracks, 40) and are_at(frame.sources, 40) for frame in frames[20:])
