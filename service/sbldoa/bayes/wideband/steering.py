"""Any steering model in all bands at once: vectors, derivatives, and a scan over the grid.

Free air has fast paths: exact derivatives, and a scan that sums one generalised cross-correlation
for each sensor pair, as SRP-PHAT does.
"""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats, Indices, Vector
from sbldoa.dsp import batched
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.errors import LimitError
from sbldoa.geometry.chart import dot, nudged, row, tangents
from sbldoa.geometry.manifold import write_harmonics
from sbldoa.geometry.space import Chart
from sbldoa.jit.compiler import helper, kernel, linked
from sbldoa.jit.simd import BAND_GROUPS, floor, reduce_sum, sqrt
from sbldoa.steering.model import SteeringModel

MAX_TABLE_BYTES = 1 << 28
_DELAY_STEP_RAD = 0.25  # Of the highest band: the resolution of the delay-domain scan.


class BandSteering(NamedTuple):
    """A model's tables. N sensors, P pairs, M directions, K harmonics, T delays.

    Attributes:
        lead_s: Centred positions over the speed of sound (N, 3).
        expansion: The departure from the plane wave (K, 2, N, BANDS). Empty in free air.
        table: Every direction's vector (M, 2, N, BANDS). Empty in free air.
        to_delay: In free air, from a pair's cross-spectrum to its correlation (2 BANDS, T), with
            T a multiple of BANDS.
        delay_index: In free air, each pair's delay for each direction, below T (P, M).
    """

    lead_s: Floats
    expansion: Floats
    table: Floats
    to_delay: Floats
    delay_index: Indices


class BandModel:
    """A steering model at the bands' centres: the costly part, which all subsets of sensors share.

    The channels' own factors are left out, since the front end has undone them.

    Attributes:
        expansion: As in `BandSteering`, for all sensors.
        diffuse: The coherence of a diffuse field (BANDS, N, N).
    """

    def __init__(self, model: SteeringModel, centres_hz: Floats) -> None:
        self.model, self.centres_hz = model.with_channels(None), centres_hz
        weights = self.model.expansion(model.speed / centres_hz).transpose(2, 1, 0)
        self.expansion = np.stack([weights.real, weights.imag], axis=1).astype(f32)
        self.diffuse = model.diffuse(model.speed / centres_hz).real


def band_steering(bands: BandModel, sensors: list[int], directions: Floats) -> BandSteering:
    """Tabulate some of the sensors, for a scan over `directions` (M, 3)."""
    model, centres_hz, positions_m = bands.model, bands.centres_hz, bands.model.positions_m[sensors]
    lead_s = (positions_m - positions_m.mean(axis=0)) / model.speed
    expansion = np.ascontiguousarray(bands.expansion[:, :, sensors])
    shape = 0 if model.is_free_air else len(directions), 2, len(sensors), BANDS
    if 4 * math.prod(shape) > MAX_TABLE_BYTES:
        raise LimitError(
            f"{len(sensors)} microphones and {len(directions):,} directions are too many for this "
            "array's model; lower the top of band_hz, or choose fewer with a channel map."
        )
    unused = np.empty((0, 0, 0), f32), np.empty((0, 0), np.uint16)
    delays = _delay_tables(lead_s, centres_hz, directions) if model.is_free_air else unused
    steering = BandSteering(lead_s, expansion, np.empty(shape, f32), *delays)
    if len(steering.table):
        _tabulate(steering, centres_hz.astype(f32), np.ascontiguousarray(directions))
    return steering


@kernel
def _tabulate(steering: BandSteering, frequency_hz: Floats, directions: Floats) -> None:
    for m in range(len(steering.table)):
        steer(steering, frequency_hz, row(directions, m), steering.table[m])


def _delay_tables(lead_s: Floats, centres_hz: Floats, directions: Floats) -> tuple[Floats, Indices]:
    step_s = _DELAY_STEP_RAD / (2 * np.pi * centres_hz.max())
    reach = math.ceil(np.linalg.norm(lead_s[:, None] - lead_s, axis=-1).max() / step_s)
    delays = np.arange(BANDS * (2 * reach // BANDS + 1)) - reach  # A multiple of BANDS.
    angles = 2 * np.pi * np.outer(centres_hz, delays * step_s)
    later, earlier = np.tril_indices(len(lead_s), -1)
    ahead = (lead_s @ directions.T / step_s).astype(f32)
    basis = np.concatenate([np.cos(angles), np.sin(angles)]).astype(f32)
    index = (np.rint(ahead[later] - ahead[earlier]) + reach).astype(np.uint16)
    return basis.reshape(2 * BANDS, -1, BANDS), index


@linked
def steer(steering: BandSteering, frequency_hz: Floats, u: Vector, out: Floats) -> None:
    """Write the steering vector (2, N, BANDS) of `u`. Its squared norm is N in every band."""
    lead_s = steering.lead_s
    for i in range(len(lead_s)):
        ahead_s = f32(dot(row(lead_s, i), u))
        for f in BAND_GROUPS:
            # Taylor series of half the angle, good to 1e-5.
            turns = ahead_s * frequency_hz[f]
            x = np.pi * (turns - floor(turns + 0.5))
            y = x * x
            sin = x * (1 + y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * (1 / 362880)))))
            cos = -1 / 720 + y * (1 / 40320 + y * (-1 / 3628800))
            cos = 1 + y * (-1 / 2 + y * (1 / 24 + y * cos))
            out[0, i, f], out[1, i, f] = cos * cos - sin * sin, 2 * sin * cos
    if len(steering.expansion):
        basis = np.empty(len(steering.expansion))
        write_harmonics(u[0], u[1], u[2], basis)
        _apply_expansion(steering.expansion, basis, out)


@helper
def _apply_expansion(expansion: Floats, basis: Floats, out: Floats) -> None:
    for f in BAND_GROUPS:
        norm = 1e-20
        for i in range(out.shape[1]):
            re = im = 0.0
            for k in range(len(basis)):
                re += basis[k] * expansion[k, 0, i, f]
                im += basis[k] * expansion[k, 1, i, f]
            a, b, norm = out[0, i, f], out[1, i, f], norm + (re * re + im * im)
            out[0, i, f], out[1, i, f] = a * re - b * im, a * im + b * re
        batched.rescale(out, sqrt(out.shape[1] / norm), f)


@linked
def steer_all(
    steering: BandSteering, frequency_hz: Floats, chart: Chart, directions: Floats
) -> Floats:
    """Return each direction's vector and its derivatives along the tangents (3, K, 2, N, BANDS)."""
    n = len(steering.lead_s)
    vectors = np.zeros((3, len(directions), 2, n, BANDS), f32)
    ends = np.empty((2, 2, n, BANDS), f32)
    for k in range(len(directions)):
        u, a = row(directions, k), vectors[0, k]
        steer(steering, frequency_hz, u, a)
        for axis in range(chart.n_angles):
            tangent, length = tangents(chart, u)[axis], 0.0
            if len(steering.expansion):
                points, length = nudged(chart, u, axis, 2e-3)
                for end in range(2):
                    steer(steering, frequency_hz, points[end], ends[end])
            for i in range(n):
                rate = f32(2 * math.pi * dot(row(steering.lead_s, i), tangent))
                for f in BAND_GROUPS:
                    if length:
                        re = (ends[0, 0, i, f] - ends[1, 0, i, f]) / length
                        im = (ends[0, 1, i, f] - ends[1, 1, i, f]) / length
                    else:
                        re = -rate * frequency_hz[f] * a[1, i, f]
                        im = rate * frequency_hz[f] * a[0, i, f]
                    vectors[1 + axis, k, 0, i, f], vectors[1 + axis, k, 1, i, f] = re, im
    return vectors


@kernel
def scan(steering: BandSteering, matrix: Floats) -> Floats:
    """Return aᴴ X a, summed over bands, for every direction of the grid (M,).

    Only the lower triangle of the Hermitian X (2, N, N, BANDS) is read. In free air the result is
    that of the nearest tabulated delays.
    """
    if len(steering.table):
        forms = np.empty(len(steering.table))
        _scan_table(steering.table, matrix, forms)
        return forms
    n_pairs, n_directions = steering.delay_index.shape
    cross = np.empty((n_pairs, 2 * BANDS), f32)
    pair, level = 0, f32(0)
    for i in range(matrix.shape[1]):
        for f in BAND_GROUPS:
            level += reduce_sum(matrix[0, i, i, f])
        for j in range(i):
            for f in BAND_GROUPS:
                cross[pair][f], cross[pair, BANDS:][f] = matrix[0, i, j, f], matrix[1, i, j, f]
            pair += 1
    correlation = np.empty((n_pairs, steering.to_delay.shape[1] * BANDS), f32)
    batched.product(cross, 0, steering.to_delay, correlation, 0)
    total = np.zeros(n_directions, f32)
    for pair in range(n_pairs):
        values, index = correlation[pair], steering.delay_index[pair]
        for m in range(n_directions):
            total[m] += values[index[m]]
    result = np.empty(n_directions)
    for m in range(n_directions):
        result[m] = level + 2.0 * total[m]
    return result


@helper
def _scan_table(table: Floats, matrix: Floats, result: Floats) -> None:
    for m in range(len(table)):
        form = 0.0
        for f in BAND_GROUPS:
            for i in range(table.shape[2]):
                for j in range(i + 1):
                    a, b = table[m, 0, i, f], table[m, 1, i, f]
                    c, d = table[m, 0, j, f], table[m, 1, j, f]
                    re, im = matrix[0, i, j, f], matrix[1, i, j, f]
                    form += f32(1 + (i != j)) * ((a * c + b * d) * re + (b * c - a * d) * im)
        result[m] = reduce_sum(form)
