"""The held-out kinds of scene. The training must not import them.

Every scene lasts 10 s and starts in mid-sound. Its microphones differ by 1 dB, 2° and 0.5 mm.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from benchmarks.everyday.acoustics import RATE, SPEED, Microphones, Room, convolved
from benchmarks.everyday.mixing import Mixer, turns
from benchmarks.everyday.rooms import RINGS
from benchmarks.everyday.sounds import Sounds
from benchmarks.support.scenes import ARRAYS
from sbldoa import Array
from sbldoa.geometry.directions import unit_vectors

_LEAD_IN_S, _END_S = 1.5, 11.5
_TIME = np.linspace(0, 1, 180)  # The points of a path, as shares of the scene.


class HeldOutSounds(Sounds):
    """It adds a tone, a siren's wail, a drone's four rotors, and noise with speech's slope."""

    def draw(self, rng, kind, length):
        time_s = np.arange(length) / RATE
        if kind == "tone":
            return np.sin(2 * np.pi * rng.uniform(500, 3000) * time_s)
        if kind == "murmur":
            return lfilter([1], [1, -0.85], rng.standard_normal(length)).astype(np.float32)
        if kind == "siren":
            pitch_hz = 1000 + 350 * np.sin(2 * np.pi * time_s / rng.uniform(0.4, 4))
            return _harmonics(pitch_hz, (1, 3, 5))
        if kind == "drone":
            pitches_hz = rng.uniform(150, 220, (4, 1)) + 6 * np.sin(time_s + rng.random((4, 1)) * 6)
            rotors = sum(_harmonics(pitch_hz, range(1, 16)) for pitch_hz in pitches_hz)
            return rotors + 0.5 * rng.standard_normal(length)
        return super().draw(rng, kind, length)


def _harmonics(pitch_hz, orders):
    phase = (2 * np.pi * (np.cumsum(pitch_hz) / RATE % 1)).astype(np.float32)
    return sum(np.sin(order * phase) / order for order in orders)


class _Forest(NamedTuple):
    """In a `Room`'s place: soft ground, and trunks at `trees_m` (count, 3) that scatter once."""

    size_m: np.ndarray
    trees_m: np.ndarray
    length_s: float = 0.3

    def images(self, place_m, centre_m, start_s=0.0, end_s=None):
        before_m, after_m = (np.linalg.norm(self.trees_m - p, axis=1) for p in (place_m, centre_m))
        trunks_m = (self.trees_m - centre_m) * (1 + before_m / after_m)[:, None]
        direct_m = place_m - centre_m
        gains = 0.3 * np.linalg.norm(direct_m) / np.sqrt(before_m * after_m * (before_m + after_m))
        return np.r_[[direct_m, place_m * [1, 1, -1] - centre_m], trunks_m], np.r_[1, 0.3, gains]


def _open_air(size_m, walls=(0, 0), ground=0.8):
    """The ground, and perhaps a pair of walls along each axis."""
    factors = np.array([[walls[0]] * 2, [walls[1]] * 2, [ground, 0]], float)
    return Room(np.array([*size_m, 200.0]), factors, 0.4 if any(walls) else 0.05)


class _Stage:
    """What a kind's function works with. `enter` places the array, and returns the mixer."""

    def __init__(self, rng, sounds, array):
        self.rng, self._sounds, self._array = rng, sounds, array
        self.azimuth = rng.uniform(0, 360)

    def enter(self, room, centre_m=None, height_m=1.0):
        rng, stated_m = self.rng, self._array.positions_m
        if centre_m is None:
            centre_m = np.r_[room.size_m[:2] * rng.uniform(0.42, 0.58, 2), height_m]
        sensors_m = stated_m + rng.normal(0, 5e-4, stated_m.shape)
        microphones = Microphones(room, np.array(centre_m, float), sensors_m)
        self.mixer = Mixer(rng, self._sounds, microphones, _END_S)
        return self.mixer

    def turns(self, count):
        return turns(self.rng, count, _END_S, _LEAD_IN_S)

    def talkers(self, azimuths_deg, distance_m, height_m=1.5):
        """Add talkers who take turns."""
        for azimuth, spans in zip(azimuths_deg, self.turns(len(azimuths_deg)), strict=True):
            if spans:
                place_m = self.mixer.place(azimuth, self.rng.uniform(*distance_m), height_m)
                self.mixer.add("speech", place_m, self.rng.uniform(-2, 2), spans)

    def pair(self):
        return self.azimuth, self.azimuth + self.rng.uniform(50, 310)

    def din(self, kinds, level_db, spread_db=0.0):
        """Add 48 far sounds from all round, whose levels have a deviation of `spread_db`."""
        rng, mixer = self.rng, self.mixer
        far = Microphones(_open_air((400, 400), ground=0), np.full(3, 100.0), self._sensors_m)
        elevations = np.degrees(np.arcsin(np.linspace(-0.95, 0.95, 48)))
        directions = unit_vectors(self.azimuth + 137.508 * np.arange(48), elevations)
        total = 0
        for direction, gain_db in zip(directions, rng.normal(0, spread_db, 48), strict=True):
            signal = sum(self._sounds.draw(rng, kind, mixer.length) for kind in kinds)
            received = convolved(signal, far.response(far.centre_m + 90 * direction))
            total += received * np.float32(10 ** (gain_db / 20))
        mixer.add_background(total, level_db)

    @property
    def _sensors_m(self):
        return self.mixer.microphones.sensors_m


def _fan(stage):
    mixer = stage.enter(Room.of((10, 9, 3.2), 0.9))
    mixer.add("noise", mixer.place(stage.azimuth, 4, 1.2))


def _machine(stage, kinds=("noise",), spread_db=0.0):
    mixer = stage.enter(Room.of((14, 10, 4), 0.6))
    mixer.add("noise", mixer.place(stage.azimuth, 2, 0.8))
    stage.din(kinds, stage.rng.uniform(-5, 5), spread_db)


def _courtyard(stage):
    mixer = stage.enter(_open_air(stage.rng.uniform(14, 30, 2), (0.8, 0.8)), height_m=1.5)
    mixer.add("dog", mixer.place(stage.azimuth, stage.rng.uniform(4, 9), 0.5))


def _din(stage, kinds=("speech", "speech", "noise")):
    mixer, start_s = stage.enter(Room.of((12, 9, 3.5), 0.5)), stage.rng.uniform(3, 8)
    mixer.add("speech", mixer.place(stage.azimuth, 1.5, 1.5), 0, [(start_s, start_s + 2)])
    stage.din(kinds, -stage.rng.uniform(3, 10), spread_db=3)


def _tone(stage):
    mixer = stage.enter(Room.of((6, 5, 2.8), 0.4))
    mixer.add("tone", mixer.place(stage.azimuth, stage.rng.uniform(1, 2), 1.2))


def _cabin(stage):
    """The array is under the roof, between the front seats. The road is heard from all round."""
    walls = np.array([[0.8, 0.5], [0.8, 0.8], [0.3, 0.5]])
    mixer = stage.enter(Room(np.array([2.6, 1.5, 1.2]), walls, 0.07), (0.75, 0.75, 1.14))
    seats_m = stage.rng.permutation([[1.1, 0.38, 0.9], [1.1, 1.12, 0.9], [2.0, 0.75, 0.9]])
    for seat_m, spans in zip(seats_m, stage.turns(2), strict=False):
        mixer.add("speech", seat_m + stage.rng.normal(0, 0.04, 3), 0, spans)
    stage.din(["noise"], -stage.rng.uniform(5, 12))


def _laptop(stage):
    stage.enter(Room.of((5, 4, 2.6), 0.5))
    stage.talkers([stage.rng.uniform(75, 105)], (0.5, 0.7), 1.2)
    azimuth, start_s = 90 + stage.rng.choice([-1, 1]) * stage.rng.uniform(40, 60), 6
    stage.mixer.add("speech", stage.mixer.place(azimuth, 1.8, 1.5), -3, [(start_s, start_s + 3)])


def _siren(stage):
    mixer = stage.enter(_open_air((400, 18), (0, 0.6)), (200, stage.rng.uniform(3, 5), 2.5))
    along_m = 200 + stage.rng.choice([-1, 1]) * stage.rng.uniform(40, 70) * (_TIME - 0.55)
    mixer.add("siren", np.c_[along_m, 13 + 0 * _TIME, 1.8 + 0 * _TIME])


def _six(stage):
    mixer = stage.enter(Room.of((7, 6, 2.8), 0.35), height_m=0.8)
    for azimuth in stage.azimuth + 60 * np.arange(6) + stage.rng.uniform(-12, 12, 6):
        mixer.add("speech", mixer.place(azimuth, stage.rng.uniform(1.1, 1.7), 1.2))


def _corridor(stage):
    mixer = stage.enter(Room.of((30, 2.2, 2.6), 0.6))
    for side, spans in zip((-1, 1), stage.turns(2), strict=True):
        along_m = mixer.microphones.centre_m[0] + side * stage.rng.uniform(2, 5)
        mixer.add("speech", np.array([along_m, stage.rng.uniform(0.5, 1.7), 1.6]), 0, spans)


def _church(stage):
    stage.enter(Room.of((32, 15, 13), 2.8)._replace(length_s=1.4), height_m=1.3)
    stage.talkers(stage.pair(), (4, 7), 1.7)


def _bathroom(stage):
    stage.enter(Room.of((2.6, 2.2, 2.4), 0.7))
    stage.talkers([stage.azimuth], (0.7, 1.0), 1.6)


def _forest(stage):
    trees_m = stage.rng.uniform([0, 0, 1], [70, 70, 5], (250, 3))
    trees_m = trees_m[np.linalg.norm(trees_m[:, :2] - 35, axis=1) > 2]
    mixer = stage.enter(_Forest(np.array([70.0, 70, 30]), trees_m), (35, 35, 1.5))
    for azimuth in stage.pair():
        place_m = mixer.place(azimuth, stage.rng.uniform(10, 25), stage.rng.uniform(1, 8))
        mixer.add("animal", place_m, stage.rng.uniform(-6, 0))
    stage.din(["noise"], -18)


def _wind(stage):
    """Gusts give each microphone a rumble of its own, louder than the drone."""
    rng, mixer = stage.rng, stage.enter(_open_air((300, 300), ground=0.5), height_m=1.5)
    path_deg = stage.azimuth + rng.uniform(-120, 120) * _TIME
    mixer.add("drone", mixer.place(path_deg, 30, rng.uniform(8, 20)))
    gusts = np.exp(np.interp(np.linspace(0, 23, mixer.length), range(24), rng.normal(0, 0.8, 24)))
    rumble = lfilter([1], [1, -1.8, 0.81], rng.standard_normal(mixer.mix.shape))
    mixer.add_background(gusts * rumble, 10)


def _rain(stage):
    """Drops strike a roof above the array. Together they are a background, and no source."""
    rng, mixer = stage.rng, stage.enter(Room.of((7, 6, 3), 0.45))
    stage.talkers(stage.pair(), (1.5, 2.5))
    total = 0
    for place_m in rng.uniform([0.2, 0.2, 2.9], [6.8, 5.8, 2.95], (24, 3)):
        drops = (rng.random(mixer.length) < 12 / RATE) * rng.exponential(1, mixer.length)
        drops = lfilter([1], [1, -1.2, 0.7], drops).astype(np.float32)
        total += convolved(drops, mixer.microphones.response(place_m))
    mixer.add_background(total, -10)


def _overdriven(stage):
    """A fast automatic gain control, and then clipping of about a tenth of the samples."""
    mixer = stage.enter(Room.of((6, 5, 2.7), 0.45))
    stage.talkers(stage.pair(), (1, 2))
    stage.din(["noise"], -25)
    mixer.mix /= np.sqrt(np.abs(uniform_filter1d(mixer.mix[0] ** 2, RATE // 5)) + 0.01)
    mixer.mix = mixer.mix.clip(-1.5, 1.5)


def _cupboard(stage):
    """Music from a cupboard, whose walls add strong echoes within 4 ms, and a talker."""
    mixer, (first, second) = stage.enter(Room.of((7, 5, 2.6), 0.5)), stage.pair()
    place_m, room = mixer.place(first, 2.2, 1.0), mixer.microphones
    mixer.microphones = _Boxed(room, place_m + stage.rng.normal(0, 0.15, (4, 3)), stage.rng)
    mixer.add("music", place_m)
    mixer.microphones = room
    stage.talkers([second], (1.2, 2.2))


class _Boxed:
    """In the place of `Microphones`: the source also sounds, a little later, from `edges_m`."""

    def __init__(self, microphones, edges_m, rng):
        self._microphones, self.centre_m = microphones, microphones.centre_m
        self._echoes = list(zip(edges_m, rng.uniform(0.2, 1.3, 4) / SPEED * RATE, strict=True))

    def receive(self, signal, place_m):
        return self._microphones.receive(signal, place_m) + sum(
            0.5 * self._microphones.receive(np.roll(signal, round(lag)), edge_m)
            for edge_m, lag in self._echoes
        )


def _car_park(stage):
    """A wide, low space of concrete, with an alarm and a talker."""
    walls = np.array([[0.7, 0.7], [0.7, 0.7], [0.95, 0.9]])
    mixer = stage.enter(Room(np.array([45.0, 30, 2.4]), walls, 0.9), height_m=1.6)
    first, second = stage.pair()
    mixer.add("alarm", mixer.place(first, stage.rng.uniform(5, 9), 0.7))
    stage.talkers([second], (2, 4))


class Kind(NamedTuple):
    """`has_relative`: the training has scenes of this sort, from other code and other sounds."""

    fill: Callable[[_Stage], None]
    has_relative: bool
    arrays: tuple[Array, ...] = tuple(ARRAYS[name] for name in RINGS)
    snr_db: float = 30.0


KINDS = {
    "fan": Kind(_fan, True),
    "machine": Kind(_machine, True),
    "courtyard": Kind(_courtyard, True),
    "din": Kind(_din, True),
    "tone": Kind(_tone, True),
    "cabin": Kind(_cabin, True, (ARRAYS["ring of 4"], ARRAYS["ring of 6"])),
    "laptop": Kind(_laptop, True, (Array.line(2, 0.06), ARRAYS["line of 2"])),
    "siren": Kind(_siren, True, snr_db=20),
    "six": Kind(_six, True, (ARRAYS["ring of 8"],)),
    "corridor": Kind(_corridor, False),
    "church": Kind(_church, False, snr_db=25),
    "bathroom": Kind(_bathroom, False),
    "forest": Kind(_forest, False, (ARRAYS["tetrahedron"], ARRAYS["ring of 6"], ARRAYS["cube"])),
    "wind": Kind(_wind, False, (ARRAYS["cube"], ARRAYS["ring of 8"], ARRAYS["tetrahedron"])),
    "rain": Kind(_rain, False),
    "overdriven": Kind(_overdriven, False, snr_db=40),
    "cupboard": Kind(_cupboard, False),
    "car-park": Kind(_car_park, False, (ARRAYS["ring of 6"], ARRAYS["grid of 16"]), 25),
}
# Milder forms of two kinds, whose din has one spectrum in all directions. No mean includes them.
VARIANTS = {
    "machine-murmur": Kind(partial(_machine, kinds=["murmur"], spread_db=3), True),
    "din-murmur": Kind(partial(_din, kinds=["murmur"]), True),
}
ALL_KINDS = KINDS | VARIANTS


def scene(name, seed, sounds):
    kind, rng = ALL_KINDS[name], np.random.default_rng([seed, *name.encode()])
    array = kind.arrays[seed % len(kind.arrays)]
    kind.fill(stage := _Stage(rng, sounds, array))
    phases = np.exp(1j * np.radians(rng.normal(0, 2, (array.n_sensors, 1)))).astype(np.complex64)
    stage.mixer.mix = fft.irfft(fft.rfft(stage.mixer.mix.astype(np.float32)) * phases)
    return stage.mixer.record(array, kind.snr_db, 1.0).after(_LEAD_IN_S)
