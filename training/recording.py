"""Run the finder on a scene, and keep each candidate's features beside the truth."""

from typing import NamedTuple

import numpy as np

from benchmarks.everyday.acoustics import SPEED
from sbldoa.audio.candidates import MAX_CANDIDATES
from sbldoa.audio.front_end import AudioFrontEnd
from sbldoa.audio.plan import AudioPlan
from sbldoa.geometry.array import model_of
from sbldoa.geometry.space import LINE, PLANE
from sbldoa.steering.model import SteeringModel
from sbldoa.stream.settings import Settings
from training.stepwise import StepwiseFinder

# The columns of the truth. Labels are 1, 0, or -1 where either answer will do.
SOUNDING, PRESENT, SPEECH, WAY, TRUE_WAY = 0, 1, 2, slice(3, 5), 5
_BELONGS = np.radians(10)  # A candidate this near a source stands for it; elevation counts half.
_AS_NEAR = np.radians(2.5)  # But not if another candidate is nearer by more than this.
_AUDIBLE_DB, _SILENT_DB = -15, -23
_PRESENT_S, _GONE_S = 0.42, 0.6


class Record(NamedTuple):
    """A scene's rows, one for each candidate in each block, by block.

    Attributes:
        previous: How many rows back the same candidate was in the last block; 0 for a new one.
        place, count: The row's place among those of its block, and their number.
        distances: To each row of its block (rows, MAX_CANDIDATES).
    """

    previous: np.ndarray
    place: np.ndarray
    count: np.ndarray
    distances: np.ndarray
    features: np.ndarray
    steps: np.ndarray
    truth: np.ndarray


class _NoTones:
    has_tones = False

    def correct(self, *_):
        pass


class _RecordingFinder(StepwiseFinder):
    """It leaves out the stages that need no training and only correct the network."""

    def __init__(self, plan, weights, examine):
        super().__init__(plan, weights, examine)
        self.blocks, self.block = [], 0
        self._rows, self._last_row = 0, np.zeros(MAX_CANDIDATES, int)
        self._focus.is_on = False

    def _new_searcher(self, analysis):
        self.settings = self.settings._replace(least_bias_rad=0.0)
        self._analysis = analysis._replace(standing_waves=_NoTones())
        return super()._new_searcher(analysis)

    def finish(self, spectra, examined, detected):
        if len(examined.active.slots):
            self._record(examined.active, examined.features)
            self._detect(examined, 0.0)

    def _record(self, active, features):
        slots, count = active.slots, len(active.slots)
        place = np.arange(count, dtype=np.int8)
        rows = np.arange(self._rows, self._rows + count)
        previous = ((rows - self._last_row[slots]) * (self._pool.age[slots] > 0)).astype(np.int8)
        self._rows, self._last_row[slots] = self._rows + count, rows
        distances = np.zeros((count, MAX_CANDIDATES), np.float32)
        distances[:, :count] = active.distances
        where = np.full(count, self.block), active.directions.copy(), previous, place
        steps = features.steps[:, :, :2].astype(np.float32)
        self.blocks.append((*where, 0 * place + count, distances, features.values, steps))


def record(scene, weights, examine):
    """Return a `Record`, or None if there was no candidate. `examine` is as in `audio.search`."""
    take = scene.recording
    plan = AudioPlan(take.array, take.sample_rate, Settings(**scene.settings))
    finder = _RecordingFinder(plan, weights, examine)
    blocks = AudioFrontEnd(plan).blocks([take.samples])
    for finder.block, (_, spectra) in zip(range(scene.most_blocks), blocks, strict=False):
        finder.find(spectra)
    if not finder.blocks:
        return None
    block, directions, *where, features, steps = map(
        np.concatenate, zip(*finder.blocks, strict=True)
    )
    truth = _truth(scene, plan, block, directions)
    return Record(*where, features.astype(np.float16), steps, truth)


def _truth(scene, plan, blocks, directions):
    block_s = plan.block_s * scene.speed_up
    times_s = (np.arange(blocks.max() + 1) + 1) * block_s
    truth, nearest = np.zeros((len(blocks), 6), np.float32), np.full(len(blocks), _BELONGS)
    truth[:, SPEECH] = -1
    tangents = _tangents(plan.space, directions)
    for actor in scene.recording.sources:
        true = plan.space.fold(actor.at(times_s - block_s / 2))
        apparent = (
            _apparent(scene, plan, actor.at(times_s - block_s / 2)) if scene.microphones else true
        )
        way = np.einsum("npd,nd->np", tangents, apparent[blocks] - directions)
        sensed = (apparent[blocks] - directions) @ plan.space.axes[: plan.space.kind].T
        gap = np.maximum(np.hypot(way[:, 0], way[:, 1] / 2), np.linalg.norm(sensed, axis=1) / 2)
        level_db = 10 * np.log10(actor.power_within(times_s, block_s) + 1e-9)[blocks]
        stretch = scene.speed_up * plan.time_scale
        present, lately = (
            actor.sounded(times_s, max(span_s * stretch, block_s, 0.128))[blocks]
            for span_s in (_PRESENT_S, _GONE_S)
        )
        present |= level_db > _AUDIBLE_DB
        least = np.full(len(times_s), np.inf)
        np.minimum.at(least, blocks, gap)
        own = (gap < np.minimum(nearest, least[blocks] + _AS_NEAR)) & (
            lately | (level_db > _SILENT_DB)
        )
        nearest[own], truth[own, WAY] = gap[own], way[own]
        truth[own, SOUNDING] = np.where(level_db > _AUDIBLE_DB, 1, -1 * (level_db > _SILENT_DB))[
            own
        ]
        truth[own, PRESENT] = np.where(present, 1, -1)[own]
        truth[own, SPEECH] = actor.kind == "speech" if scene.speed_up == 1 else -1
        truth[own, TRUE_WAY] = np.sum(tangents[:, 0] * (true[blocks] - directions), axis=1)[own]
    return truth


def _tangents(space, directions):
    """As `geometry.chart.tangents` gives them (candidates, 2, 3); a line's second is zero."""
    if space.kind == LINE:
        return np.tile([space.axes[0], np.zeros(3)], (len(directions), 1, 1))
    x, y, z = (directions @ space.axes.T if space.kind == PLANE else directions).T
    cos, sin = np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))
    if space.kind == PLANE:
        return np.transpose([[-sin, cos], [-cos, -sin]], (2, 0, 1)) @ space.axes[:2]
    return np.transpose([[-sin, cos, 0 * z], [-z * cos, -z * sin, np.hypot(x, y)]], (2, 0, 1))


def _apparent(scene, plan, directions):
    """Where a misdescribed array hears sources: at the best match with what really arrives."""
    listener = scene.microphones
    if listener.model is None:  # Least squares on the delays.
        stated_m = model_of(scene.recording.array).positions_m
        mapped = directions @ (np.linalg.pinv(stated_m, 1e-3) @ listener.sensors_m).T
        local, kind = mapped @ plan.space.axes.T, plan.space.kind
        local /= np.maximum(np.linalg.norm(local, axis=1, keepdims=True), kind < 3)
        if kind < 3:
            local[:, kind] = np.sqrt(np.maximum(0, 1 - np.sum(local[:, :kind] ** 2, axis=1)))
        return local @ plan.space.axes
    wavelengths_m = SPEED / plan.centres_hz[::2]
    stated = SteeringModel(listener.sensors_m, SPEED).vectors(plan.grid.directions, wavelengths_m)
    arriving = listener.model.vectors(directions, wavelengths_m)
    match = np.abs(stated.conj().transpose(0, 2, 1) @ (arriving / np.abs(arriving))) ** 2
    return plan.grid.directions[match.sum(axis=0).argmax(axis=0)]
