"""The base class of all steering models, which is itself the plane wave in free air."""

import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sbldoa.aliases import Ambiguity, Complexes, Floats, Span
from sbldoa.errors import InputError
from sbldoa.steering.harmonics import MAX_DEGREE, harmonics, quadrature

DIFFERENCE_STEP_RAD = 1e-5  # For derivatives by central differences.
_MOST_VALUES = 1 << 17  # Of the steering vectors that `diffuse` computes at a time.


class Channels(NamedTuple):
    """Each channel's complex gain and delay (N,), which do not depend on the direction."""

    gains: Complexes
    delays_s: Floats

    def at(self, frequency_hz: Floats) -> Complexes:
        """Return the factors (frequencies, sensors)."""
        delays: Complexes = np.exp(-2j * np.pi * np.outer(frequency_hz, self.delays_s))
        return self.gains * delays


class SteeringModel:
    """A steering vector is the plane wave's, times `departure`, times the channels' own factors.

    `departure` is the ratio of the true response to the plane wave's, as caused by scattering or
    directivity. A subclass overrides it and `degree`. F counts wavelengths, N sensors and M
    directions.

    Attributes:
        positions_m: (N, 3), about the point that is the phase reference.
        ambiguity: The model's ambiguity, or None if it follows from the positions.
        elevation_range_deg, band_hz: Where the model is known, or None for everywhere.
        equal_levels: Whether a source has about the same level at every sensor.
    """

    ambiguity: Ambiguity | None = None
    elevation_range_deg: Span | None = None
    band_hz: Span | None = None
    equal_levels = True

    def __init__(self, positions_m: Floats, speed: float) -> None:
        self.positions_m, self.speed = positions_m - positions_m.mean(axis=0), speed
        self.channels: Channels | None = None

    def departure(self, directions: Floats, wavelength_m: Floats) -> Complexes:
        """Return the response divided by the plane wave's (F, N, M). It is smooth in direction."""
        return np.ones((len(wavelength_m), len(self.positions_m), len(directions)), complex)

    def degree(self, wavelength_m: float) -> int:
        """Return the highest spherical harmonic that `departure` needs; 0 for free air."""
        return 0

    @property
    def is_free_air(self) -> bool:
        return type(self).departure is SteeringModel.departure

    @property
    def is_coincident(self) -> bool:
        """Whether all sensors are at one point, so that directions show in their gains alone."""
        return not self.positions_m.any()

    def require_known(self, band_hz: Span) -> None:
        """Refuse frequencies at which the model is not known."""
        low, high = self.band_hz or band_hz
        if band_hz[0] < low or band_hz[1] > high:
            raise InputError(
                f"The array's response is known from {low:.6g} to {high:.6g} Hz, not from "
                f"{band_hz[0]:.6g} to {band_hz[1]:.6g} Hz; stay within that, or calibrate it there."
            )

    def with_channels(self, channels: Channels | None) -> Self:
        changed = copy.copy(self)
        changed.channels = channels
        return changed

    def phase_rad(self, wavelength_m: Floats) -> Floats:
        """Return the wavenumbers times the positions (F, N, 3)."""
        phases: Floats = 2 * np.pi / wavelength_m[:, None, None] * self.positions_m
        return phases

    def plane_wave(self, directions: Floats, wavelength_m: Floats) -> Complexes:
        """Return exp(+j 2 pi u.r / wavelength) as (F, N, M)."""
        phases = (2 * np.pi / wavelength_m)[:, None, None] * (self.positions_m @ directions.T)
        wave = np.empty(phases.shape, complex)
        np.cos(phases, out=wave.real)
        np.sin(phases, out=wave.imag)
        return wave

    def vectors(self, directions: Floats, wavelength_m: ArrayLike) -> Complexes:
        """Return the steering vectors (F, N, M) of unit vectors (M, 3)."""
        wavelengths = np.atleast_1d(np.asarray(wavelength_m, float))
        vectors = self.plane_wave(directions, wavelengths)
        if not self.is_free_air:
            vectors *= self.departure(directions, wavelengths)
        if self.channels is not None:
            vectors *= self.channels.at(self.speed / wavelengths)[:, :, None]
        return vectors

    def derivatives(
        self, directions: Floats, tangents: Floats, wavelength_m: ArrayLike
    ) -> Complexes:
        """Return how each vector (F, N, M) changes along its tangent (M, 3)."""
        wavelengths = np.atleast_1d(np.asarray(wavelength_m, float))
        if self.is_free_air:
            slopes = self.phase_rad(wavelengths) @ tangents.T
            return 1j * slopes * self.vectors(directions, wavelengths)
        step = DIFFERENCE_STEP_RAD
        ahead, behind = (
            self.vectors(moved / np.linalg.norm(moved, axis=1, keepdims=True), wavelengths)
            for moved in (directions + step * tangents, directions - step * tangents)
        )
        return (ahead - behind) / (2 * step)

    def diffuse(self, wavelength_m: Floats) -> Complexes:
        """Return the covariance (F, N, N) of a diffuse field, without the channels' factors.

        Its mean diagonal is 1.
        """
        apart_m = np.linalg.norm(self.positions_m[:, None] - self.positions_m, axis=-1)
        if self.is_free_air:
            return np.asarray(np.sinc(2 * apart_m / wavelength_m[:, None, None]), complex)
        shortest_m = float(wavelength_m.min())
        degree = max(self.degree(shortest_m), round(np.pi * apart_m.max() / shortest_m) + 3)
        directions, weights = quadrature(min(degree, 2 * MAX_DEGREE))
        bare, fields = self.with_channels(None), []
        step = max(1, _MOST_VALUES // (len(directions) * len(self.positions_m)))
        for start in range(0, len(wavelength_m), step):
            vectors = bare.vectors(directions, wavelength_m[start : start + step])
            fields.append((vectors * weights) @ vectors.conj().mT)
        field = np.concatenate(fields)
        return np.asarray(field / field.real.diagonal(0, 1, 2).mean(axis=1)[:, None, None])

    def sharpness(self, wavelength_m: float) -> Floats:
        """Return the RMS phase change per radian along the principal axes (3,), largest first.

        The inverse of the first is a measure of the beam width, in radians.
        """
        if self.is_free_air:
            phases = self.phase_rad(np.array([wavelength_m]))[0]
            spread = phases.T @ phases / len(phases)
        else:
            directions, weights = quadrature(8)
            vectors = self.vectors(directions, wavelength_m)[0]
            norms = (np.abs(vectors) ** 2).sum(axis=0) + 1e-30
            tangents = np.eye(3)[:, None] - directions.T[:, :, None] * directions
            slopes = np.array([self.derivatives(directions, t, wavelength_m)[0] for t in tangents])
            slopes -= vectors * (vectors.conj() * slopes).sum(axis=1, keepdims=True) / norms
            # Projection onto the tangents keeps 2/3 of the mean square; 1.5 matches free air.
            spread = 1.5 * np.einsum("anm,bnm->ab", slopes * weights / norms, slopes.conj()).real
        return np.sqrt(np.maximum(np.linalg.eigvalsh(spread)[::-1], 0))

    def expansion(self, wavelength_m: Floats) -> Complexes:
        """Expand `departure` times the channels' factors in K harmonics (F, N, K). K may be 0."""
        if self.is_free_air:
            shape = len(wavelength_m), len(self.positions_m), int(self.channels is not None)
            weights = np.ones(shape, complex)
        else:
            degree = min(self.degree(float(wavelength_m.min())), MAX_DEGREE)
            directions, areas = quadrature(degree + 2)
            basis = (harmonics(directions, degree) * areas).T
            parts = (self.departure(directions, one[None])[0] for one in wavelength_m)
            weights = np.array([part.real @ basis + 1j * (part.imag @ basis) for part in parts])
        if self.channels is not None:
            weights *= self.channels.at(self.speed / wavelength_m)[:, :, None]
        return weights
