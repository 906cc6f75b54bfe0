"""The peaks of gamma. A source between grid points spreads over several, which are pooled."""

import math

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.dsp.batched import BANDS
from sbldoa.dsp.peaks import highest_peaks
from sbldoa.geometry.chart import dot, mix, row, step
from sbldoa.geometry.space import Chart
from sbldoa.jit.compiler import kernel, linked


@kernel
def peak_width(bands: Floats, frequency_hz: Floats, noise: Floats) -> float:
    """Return the width of one source's peak in gamma, in beam widths at 1 Hz.

    It falls with the RMS frequency of the bands that hold direct sound, and with the fourth root of
    the SNR, as the resolution limit of two sources does.
    """
    total = squares = unexplained = 1e-20
    for f in range(BANDS):
        residual = noise[0, f] + noise[1, f] + 0.0
        weight = bands[0, f] * max(1 - residual, 0.01)
        total, unexplained = total + weight, unexplained + weight * residual
        squares += weight * frequency_hz[f] * frequency_hz[f]
    return float(min(unexplained / total, 0.2) ** 0.25 * math.sqrt(total / squares))


@linked
def pool_peaks(
    tables: SblTables, chart: Chart, gamma: Floats, most: int, radius: float
) -> tuple[Floats, Floats]:
    """Return the centres (K, 3) and sums (K,) of gamma within `radius` of its highest peaks."""
    directions, mass, residual = np.empty((most, 3)), np.zeros(most), gamma.copy()
    axes, k = (chart.first, chart.second, chart.normal), 0
    for peak in highest_peaks(gamma, tables.neighbours, 2 * most):
        if residual[peak] == 0 or k == most:
            continue
        own, u = row(tables.directions, peak), (0.0, 0.0, 0.0)
        for m in range(len(residual)):
            if residual[m] > 0:
                offset, squared = mix(1.0, row(tables.directions, m), -1.0, own), 0.0
                for axis in range(chart.rank):  # Only along the axes that the array senses.
                    squared += dot(offset, axes[axis]) ** 2
                if squared <= radius**2:
                    u = mix(1.0, u, residual[m], row(tables.directions, m))
                    mass[k] += residual[m]
                    residual[m] = 0.0
        u = step(chart, mix(1 / mass[k], u, 0.0, u), 0.0, 0.0)
        directions[k, 0], directions[k, 1], directions[k, 2] = u
        k += 1
    return directions[:k], mass[:k]
