"""What the separator derives from the steering model: steering vectors and prior covariances.

Vectors and matrices are in the layout of `dsp.batched`, with a leading axis for batches of bins.
"""

import math
import operator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from sbldoa.aliases import Complexes, Floats, Vector
from sbldoa.audio.plan import AudioPlan
from sbldoa.dsp import batched
from sbldoa.dsp.batched import BANDS, f32, in_batches
from sbldoa.geometry.positions import spread_out
from sbldoa.jit.compiler import kernel

_MOST_SENSORS = 16  # The cost grows with the cube of their number, and the gain hardly at all.
_REVERBERATION = 0.2  # The diffuse power in a source's prior, relative to its direct sound.
_SELF_NOISE = 0.005  # The power that is uncorrelated between sensors, relative to the sound.
_SUPERDIRECTIVE_LOADING = 0.03  # Diagonal loading, which bounds the beam's white noise gain.
_KNOTS = 65  # The diffuse field around a body is costly but smooth, so it is interpolated.
_CHUNK = 64  # Frequencies computed at a time, which bounds the memory for a large array.
# A steering vector is reused until its source has turned by this angle, or by as much as changes
# the RMS phase at the top of the band by this.
_REUSE_TURN_RAD, _REUSE_PHASE_RAD = 0.15, 0.2
_KEPT_SENSOR_SETS = 2  # Those from before and during a channel's dropout.


class Steering(NamedTuple):
    """The model of a source in one direction.

    Attributes:
        direction: A unit vector.
        response: The steering vectors (bins, all sensors).
        sensors: Those that the fields below are for.
        vector: Their steering vector a.
        superdirective: The MVDR weights for a in a diffuse field.
        prior: The covariance of a source there, with a mean diagonal of 1.
    """

    direction: Vector
    response: Complexes
    sensors: list[int]
    vector: Floats
    superdirective: Floats
    prior: Floats


class SensorTables(NamedTuple):
    """The tables for one set of sensors.

    Attributes:
        equaliser: The factors (sensors, 1, bins) that undo the channels' calibration, if any.
        background: The covariance of a diffuse field and self-noise, with a mean diagonal of 1.
        reverberation: What a source's prior adds to a aᴴ.
        diffuse: The diffuse field's covariance, loaded for the superdirective beam.
    """

    sensors: list[int]
    equaliser: Complexes | None
    background: Floats
    reverberation: Floats
    diffuse: Floats


class Tables:
    """Everything that depends on the plan, for an STFT with this `hop`."""

    def __init__(self, plan: AudioPlan, hop: int) -> None:
        self._model, self._channels = plan.model.with_channels(None), plan.model.channels
        self._frequencies_hz = hz = np.arange(hop + 1) * plan.sample_rate / (2 * hop)
        self._wavelengths_m = plan.model.speed / np.maximum(hz, hz[1] / 2)
        phases = plan.model.phase_rad(np.array([plan.model.speed / plan.band_hz[1]]))[0]
        spread = phases.T @ phases / len(phases)
        metric = spread / _REUSE_PHASE_RAD**2 + np.eye(3) / _REUSE_TURN_RAD**2
        self._turn_axes = np.linalg.cholesky(metric).T.tolist()
        self._by_sensors: dict[tuple[int, ...], SensorTables] = {}
        if not self._model.is_free_air:
            low, high = self._wavelengths_m[[0, -1]] ** -0.5
            self._knots = np.linspace(low, high, _KNOTS) ** 2  # In cycles per metre.
            self._diffuse_at_knots = self._model.diffuse(1 / self._knots)

    def of(self, sensors: tuple[int, ...]) -> SensorTables:
        """Return the tables for these sensors. Those of the sets last used are kept."""
        tables = self._by_sensors.pop(sensors, None) or self._build(list(sensors))
        self._by_sensors[sensors] = tables
        if len(self._by_sensors) > _KEPT_SENSOR_SETS:
            del self._by_sensors[next(iter(self._by_sensors))]
        return tables

    def _build(self, sensors: list[int]) -> SensorTables:
        rows, identity = np.array(sensors)[:, None], np.eye(len(sensors))
        if self._model.is_free_air:
            chunks = np.array_split(self._wavelengths_m, -(-len(self._wavelengths_m) // _CHUNK))
            diffuse = np.concatenate([self._model.diffuse(c)[:, rows, sensors] for c in chunks])
        else:
            spline = make_interp_spline(self._knots, self._diffuse_at_knots[:, rows, sensors], k=1)
            diffuse = spline(1 / self._wavelengths_m)
        equaliser = None
        if self._channels is not None:
            factors = self._channels.at(self._frequencies_hz).T[sensors, None]
            equaliser = (1 / factors).astype(np.complex64)
        level = np.einsum("fii->f", diffuse).real[:, None, None] / len(sensors)
        background = in_batches((diffuse + _SELF_NOISE * identity) / (level + _SELF_NOISE))
        reverberation = in_batches(_REVERBERATION * diffuse + _SELF_NOISE * identity)
        loaded = in_batches(diffuse + _SUPERDIRECTIVE_LOADING * identity)
        return SensorTables(sensors, equaliser, background, reverberation, loaded)

    def steering(self, tables: SensorTables, direction: Vector, last: Steering | None) -> Steering:
        """Return the model of a source in `direction`, reusing `last` if that is near enough."""
        if last is None or self._has_turned(last.direction, direction):
            response = self._model.vectors(np.array([direction]), self._wavelengths_m)[:, :, 0]
        elif last.sensors == tables.sensors:
            return last
        else:
            direction, response = last.direction, last.response
        vector = in_batches(response[:, tables.sensors])
        superdirective, prior = _source_model(vector, tables.diffuse, tables.reverberation)
        return Steering(direction, response, tables.sensors, vector, superdirective, prior)

    def _has_turned(self, old: Vector, new: Vector) -> bool:
        x, y, z = map(operator.sub, new, old)
        return math.hypot(*(a * x + b * y + c * z for a, b, c in self._turn_axes)) >= 1


@kernel
def _source_model(vector: Floats, diffuse: Floats, reverberation: Floats) -> tuple[Floats, Floats]:
    """Return the superdirective weights and the prior for a steering vector."""
    weights, prior = np.empty(vector.shape, f32), np.zeros(diffuse.shape, f32)
    for b in range(len(vector)):
        batched.mvdr(diffuse[b].copy(), 0.0, vector[b], weights[b])
        batched.add_outer(prior[b], vector[b : b + 1], np.ones((1, BANDS), f32))
        batched.normalised_sum(prior[b], 1.0, reverberation[b], prior[b])
    return weights, prior


def spread_sensors(positions_m: Floats, usable: tuple[int, ...]) -> tuple[int, ...]:
    """Return the usable sensors, or `_MOST_SENSORS` of them that lie far apart."""
    return tuple(usable[i] for i in spread_out(positions_m[list(usable)], _MOST_SENSORS))
