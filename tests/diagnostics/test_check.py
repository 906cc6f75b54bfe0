import re

import numpy as np
import pytest

from sbldoa import Array, Localizer, locate
from sbldoa.diagnostics.calibration.takes import Snapshots
from sbldoa.diagnostics.check.blocks import check_blocks
from sbldoa.diagnostics.check.check import check, check_takes
from sbldoa.diagnostics.check.remedies import Placing
from sbldoa.inputs.source import Chunk
from tests.support import faults
from tests.support.audio import (
    LINE,
    RATE,
    RING,
    arriving,
    band_noise,
    noisy,
    on_six_channels,
    scene,
)
from tests.support.processes import run

SIX = Array.ring(6, 0.046)
UNTURNED = Placing()


def with_channel_2(values):
    samples = scene(array=SIX)
    samples[:, 2] = values(samples)
    return samples


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (with_channel_2(lambda x: 0), "Channel 2 is silent"),
        (with_channel_2(lambda x: x[:, 0]), "Channel 2 is a duplicate"),
        (with_channel_2(lambda x: np.clip(20 * x[:, 2], -1, 1)), "Channel 2 is clipping"),
        (with_channel_2(lambda x: np.roll(x[:, 2], 160)), "Channel 2 looks processed: it runs"),
        (
            with_channel_2(lambda x: x[:, [0, 1, 3, 4]].mean(axis=1)),
            "Channel 2 looks processed: it is a mix",
        ),
        (
            with_channel_2(lambda x: x[:, 2] * np.repeat([1, 0.05], RATE)),
            "Channel 2 looks processed: its level",
        ),
        (with_channel_2(lambda x: 0.05 * band_noise(seed=9)), "Channel 2 looks processed or is no"),
        (scene(array=SIX)[:, [0, 4, 2, 3, 1, 5]], "do not fit the geometry"),
        (scene(array=Array.ring(6, 0.092)), "2 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_fault_is_the_only_one_named(samples, message):
    [problem] = check(samples, RATE, SIX, None).problems
    assert message in problem


def test_a_good_or_quiet_input_has_no_fault():
    assert check(scene(), RATE, RING, 62).problems == []
    quiet = check(noisy(np.zeros((RATE, 4))), RATE, RING, None)
    assert (quiet.problems, "No sound stands out" in quiet.notes[0]) == ([], True)


def test_smooth_crests_in_16_bits_are_not_clipping():
    hum = 0.02 * np.sin(2 * np.pi * 60 * np.arange(48000)[:, None] / 48000 + [0, 1, 2, 3])
    assert "clipping" not in check(np.round(hum * 32768) / 32768, 48000, None, None).states


def test_a_near_source_at_broadside_fits_a_line():
    line, signal = Array.line(8, 0.03), np.fft.rfft(band_noise())
    delay_s = np.linalg.norm(line.positions_m - [0, 0.4, 0], axis=1) / 343
    shift = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(2 * RATE, 1 / RATE), delay_s))
    samples = noisy(0.05 * np.fft.irfft(signal[:, None] * shift, axis=0))
    assert check(samples, RATE, line, 90).problems == []


@pytest.mark.parametrize(
    ("samples", "remedy"),
    [
        (scene(25), "--rotate 35"),
        (scene(120), "--mirror\n"),
        (np.roll(scene(), 1, axis=1), "--channels 1,2,3,0"),
        (scene()[:, [0, 2, 1, 3]], "--channels 0,2,1,3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_known_direction_names_what_is_possible(samples, remedy):
    assert remedy in "\n".join(check(samples, RATE, RING, 60).notes)


def test_the_command_finds_the_raw_channels(wav):
    path = wav(on_six_channels(scene()))
    unmapped = run("check", path, "--array", "ring:4:0.032")
    assert (unmapped.returncode, "--channels 1,2,3,4" in unmapped.stdout) == (1, True)
    assert (
        run("check", "--file", path, "--array", "ring:4:0.032", "--channels", "1,2,3,4").returncode
        == 0
    )


def talker(array=SIX, azimuth_deg=60, seconds=3.0):
    signal = faults.syllables(band_noise(seconds, band_hz=(300, 6000)))
    return noisy(arriving(signal, azimuth_deg, 0, array))


TRIANGLE, CUBE = Array.ring(3, 0.18 / 3**0.5), Array(0.06 * np.indices((2, 2, 2)).reshape(3, -1).T)
CLOCKS = faults.on_own_clocks(faults.delayed(scene(seconds=8), [0, 0, 3, -2]), [0, 0, 40, -30])
AMBIX = noisy(faults.ambix(faults.syllables(band_noise()), 130, 25), 30)
MISMATCHES = {
    "Channel 1 has its polarity inverted": (talker(RING) * [1, -1, 1, 1], RING),
    "channel 2 has a fixed delay of 125 µs": (faults.delayed(talker(), [0, 0, 2, 0, 0, 0]), SIX),
    "converters sample in turn": (faults.delayed(talker(), np.arange(6) / 6), SIX),
    "clocks differ.*2: [+]40, 3: -30": (CLOCKS, RING),
    "size is 1.17 times.*speed of sound is 294": (talker(Array.ring(3, 0.21 / 3**0.5)), TRIANGLE),
    "size is 0.8": (talker(Array(0.85 * CUBE.positions_m)), CUBE),
    "ambisonic.*use --array ambix-1": (AMBIX, RING),
    "use --array fuma-1": (AMBIX[:, [0, 3, 1, 2]] * [0.5**0.5, 1, 1, 1], Array.load("ambix-1")),
}


@pytest.mark.parametrize("cause", MISMATCHES)
def test_a_mismatch_is_warned_of_live_and_check_names_its_cause(cause):
    samples, array = MISMATCHES[cause]
    assert "sbldoa check" in Localizer(array, RATE).process(samples)[-1].warnings[0]
    assert "does not fit" in locate(samples, array, sample_rate=RATE).warnings[0]
    [problem] = check(samples, RATE, array, None).problems
    assert re.search(cause, problem)


def test_a_gain_is_named_and_is_a_fault_if_large():
    slight, large = (check(talker() * [1, 1, 1, g, 1, 1], RATE, SIX, None) for g in (0.5, 0.25))
    assert not slight.problems and "Channel 3 has a gain of -6." in slight.notes[0]
    assert ["Channel 3 has a gain of -12." in problem for problem in large.problems] == [True]


def test_the_warning_goes_when_the_fault_does():
    localizer = Localizer(RING, RATE)
    assert localizer.process(scene() * [1, -1, 1, 1])[-1].warnings
    assert not localizer.process(scene(seconds=8))[-1].warnings


@pytest.mark.parametrize("array", [RING, SIX, CUBE, Array.line(8, 0.04)], ids=repr)
def test_sounds_that_hold_no_clear_delays_raise_no_alarm(array):
    time_s = np.arange(3 * RATE) / RATE
    chord = sum(np.sin(2 * np.pi * pitch_hz * time_s) for pitch_hz in (440, 880, 1320, 2640))
    walk = [arriving(band_noise(0.25, seed), 30 + 8 * seed, 0, array) for seed in range(16)]
    scenes = [
        sum(arriving(band_noise(3, seed), 20 + 65 * seed, 0, array) for seed in range(count))
        for count in (2, 3)
    ]
    scenes += [
        arriving(signal, 40, 0, array) for signal in (chord, band_noise(3, band_hz=(300, 600)))
    ]
    for samples in map(noisy, [*scenes, np.concatenate(walk)]):
        assert locate(samples, array, sample_rate=RATE).warnings == []
        assert check(samples, RATE, array, None).problems == []


def test_ambisonics_under_its_own_preset_has_no_fault():
    level = noisy(faults.ambix(faults.syllables(band_noise()), 0), 60)  # Y and Z are silent.
    assert check(level, RATE, Array.load("ambix-1"), 0).problems == []


@pytest.mark.parametrize(
    ("errors", "radius_m", "message"),
    [
        (np.ones(8), 0.6, None),
        (np.r_[1, 1, -1, 1, 1, 1, 1, 1], 0.6, "Channel 2 has its polarity"),
        (np.r_[1, 1, 1, 1, 1, 3, 1, 1], 0.6, "Channel 5 has a gain of +9.5 dB"),
        (np.r_[1, 0, 1, 1, 1, 1, 1, 1], 0.6, "Channel 1 is silent"),
        (np.exp(1j * np.arange(8) ** 2), 0.6, "phases do not fit"),
        (np.ones(8), 0.75, "size is 1.2"),
    ],
)
def test_snapshot_blocks(errors, radius_m, message):
    rng = np.random.default_rng(0)
    vector = np.exp(2j * np.pi * Array.ring(8, radius_m).positions_m @ faults.unit(70))
    signal, noise = (rng.standard_normal((rows, 100, 2)) @ [1, 1j] for rows in (1, 8))
    block = Snapshots(
        (errors[:, None] * (vector[:, None] * signal + 0.2 * noise))[None], np.ones(1)
    )
    problems = check_blocks([block], Array.ring(8, 0.6), [70], Placing()).problems
    assert [message in problem for problem in problems] == [True] * bool(message)


def test_the_command_takes_a_block(tmp_path):
    np.save(tmp_path / "block.npy", np.outer([1, 1, -1, 1, 1, 1], np.exp(1j * np.arange(20))))
    done = run("check", tmp_path / "block.npy", "--array", "line:6:0.5", "--wavelength-m", "1")
    assert (done.returncode, "Channel 2 has its polarity" in done.stdout) == (1, True)


@pytest.mark.parametrize("gains", [[1.25, 1, 1, 1], [1, 0.5, 1, 1], [1.8, 1, 1, 1]])
def test_unequal_microphones_at_broadside_are_not_taken_for_ambisonics(gains):
    assert locate(scene(90, array=LINE) * gains, LINE, sample_rate=RATE).warnings == []


def test_small_errors_that_no_wave_explains_widen_the_error_bars_with_no_warning():
    moved = Array(SIX.positions_m + 0.002 * np.outer([1, -1, 1, -1, 1, -1], faults.unit(60)))
    exact, flawed = (Localizer(SIX, RATE).process(talker(true))[-1] for true in (SIX, moved))
    assert not flawed.warnings and flawed.tracks[0].std_deg > 2 * exact.tracks[0].std_deg


def wired(array, order, azimuth_deg, elevation_deg=0.0):
    return [Chunk(scene(azimuth_deg, elevation_deg, array, seconds=1.0)[:, order])]


def advice(takes, array, known_deg, given=UNTURNED):
    """Return the remedies that are offered, and the azimuth that is asked for."""
    text = "\n".join(check_takes(takes, RATE, array, known_deg, None, given).notes)
    asked = re.search(r"Add a take from .* direction, (\d+)°", text)
    return re.findall("This would correct it: (.*)", text), asked and float(asked[1])


@pytest.mark.parametrize(
    ("array", "order"),
    [
        (Array.ring(6, 0.0463), [2, 0, 5, 1, 4, 3]),
        (Array.grid(4, 3, 0.042), [7, 0, 3, 10, 1, 11, 5, 2, 9, 4, 8, 6]),
        (CUBE, [1, 5, 2, 0, 7, 3, 6, 4]),
    ],
    ids=["ring", "grid", "cube"],
)
def test_a_scrambled_order_is_cured_only_after_the_take_that_is_asked_for(array, order):
    takes = [wired(array, order, 90, 20)]
    offered, asked_deg = advice(takes, array, [90])
    assert offered == []
    offered, _ = advice([*takes, wired(array, order, asked_deg + 4, 15)], array, [90, asked_deg])
    assert offered == ["--channels " + ",".join(map(str, np.argsort(order)))]


def test_a_wrong_order_that_one_direction_hides_gets_no_clean_bill(wav):
    paths = [wav(wired(SIX, [0, 2, 1, 3, 4, 5], a)[0].samples, name=f"{a}.wav") for a in (90, 160)]
    one = run("check", paths[0], "--array", "ring:6:0.046", "--azimuth", "90")
    assert "so far" in one.stdout and "second direction" in one.stdout
    both = run("check", *paths, "--array", "ring:6:0.046", "--azimuth", "90", "--azimuth", "160")
    assert (both.returncode, "correct it: --channels 0,2,1,3,4,5" in both.stdout) == (1, True)


def test_opposite_takes_cannot_tell_a_turn_from_a_mirror_image():
    takes = [wired(SIX, list(range(6)), a) for a in (25, 205)]
    offered, asked_deg = advice(takes, SIX, [60, 240])
    assert offered == [] and abs(np.sin(np.radians(asked_deg - 60))) > 0.7


def test_a_cure_replaces_the_turn_that_was_given():
    takes = [wired(SIX.mirrored().rotated(40), list(range(6)), a) for a in (10, 100)]
    [remedy], _ = advice(takes, SIX.rotated(15), [10, 100], Placing((), False, 15))
    assert re.fullmatch("--mirror --rotate (39|40|41)", remedy)


def test_a_raised_talker_is_no_turn_of_a_line():
    assert check(scene(20, 28, LINE), RATE, LINE, 20).problems == []
