"""Set-up faults in a block of snapshots, found by the first steps of a blind calibration."""

import numpy as np

from sbldoa.diagnostics.calibration import initial, observations
from sbldoa.diagnostics.calibration.correction import Correction
from sbldoa.diagnostics.calibration.observations import Observation
from sbldoa.diagnostics.calibration.solver import Located, misfit_of, solve
from sbldoa.diagnostics.calibration.takes import Snapshots
from sbldoa.diagnostics.check import remedies
from sbldoa.diagnostics.check.report import Report
from sbldoa.diagnostics.size import trial_sizes
from sbldoa.geometry.array import Array, model_of
from sbldoa.geometry.directions import turn_deg
from sbldoa.geometry.space import SearchSpace

_MAX_MISFIT = 0.07  # Errors of 1 dB and 10 degrees leave 0.04.
_MIN_SIZE_ERROR = 0.06  # More than one step of the search.
_EQUAL_MISFIT = 0.005  # Of sizes that differ by less, the one nearest to 1 is taken.
_SILENT_DB = 35.0  # Below the median channel.


def check_blocks(
    blocks: list[Snapshots], array: Array, known_deg: list[float], given: remedies.Placing
) -> Report:
    """Examine one block, or one for each known azimuth. `given` is how the array was turned."""
    examined = [_examine(block, array, bool(known_deg)) for block in blocks]
    report = max((report for report, _ in examined), key=lambda each: len(each.problems))
    if not all(found for _, found in examined):
        return report
    angles = ", ".join(f"{angle:.0f}°" for _, found in examined for angle in found)
    report.notes.append(f"The phases fit the geometry, from azimuth {angles}.")
    if known_deg:
        pairs, known = zip(examined, known_deg, strict=True), np.array(known_deg, float)
        nearest_deg = np.array(
            [f[np.abs(turn_deg(np.array(f), a)).argmin()] for (_, f), a in pairs]
        )
        rivals = list(remedies.placings(array, (), nearest_deg, known))
        if remedies.compare_azimuths(report, array, nearest_deg, known):
            remedies.confirm(report, array, rivals, known)
        else:
            remedies.advise(report, array, rivals, known, given)
    return report


def _examine(block: Snapshots, array: Array, needs_source: bool) -> tuple[Report, list[float]]:
    """Return the report, and the sources' azimuths if it holds no fault."""
    model = model_of(array)
    power = np.mean(np.abs(block.values) ** 2, axis=(0, 2))
    levels_db = 10 * np.log10(power + 1e-300)
    silent = (power == 0) | (model.equal_levels & (levels_db < np.median(levels_db) - _SILENT_DB))
    states = np.where(silent, "silent", "ok").tolist()
    report = Report(np.maximum(levels_db, -200).tolist(), states, list(range(array.n_sensors)))
    report.problems += [f"Channel {i} is silent: check its wiring." for i in np.flatnonzero(silent)]
    if report.problems:
        return report, []
    if not (n_sources := observations.count_sources(block.values, model.equal_levels)):
        text = "No source stands out, so the geometry is unchecked; give a stronger one."
        (report.problems if needs_source else report.notes).append(text)
        return report, []
    if model.equal_levels:
        gains_db = levels_db - np.array(array.gains_db or 0.0)
        report.add_gains(gains_db - np.median(gains_db))
    halves = observations.from_snapshots(*block, n_sources, 0, None)
    search = initial.GridSearch(array, block.wavelength_m.min())
    levelled = initial.with_gains(Correction.none(array), halves)
    signs, size = initial.snapshot_polarity(array, halves, search), 1.0
    located, misfit = _fit(levelled.with_polarity(signs), halves, search)
    if model.is_free_air and (misfit > _MAX_MISFIT / 4 or signs.min() < 0):  # Try other sizes.
        scans = {s: search.best(levelled.scaled(s), halves[0])[1] for s in trial_sizes(21)}
        best = next(s for s in scans if scans[s] < min(scans.values()) + _EQUAL_MISFIT)
        relocated, lower = _fit(levelled.scaled(best), halves, search)
        if abs(best - 1) > _MIN_SIZE_ERROR and lower < min(misfit / 2, _MAX_MISFIT):
            located, misfit, size, signs = relocated, lower, best, np.abs(signs)
    if misfit > _MAX_MISFIT:
        report.problems.append(
            f"The phases do not fit the geometry: plane waves miss {misfit:.0%} of the signal. The "
            "channels' phases or order, the positions or the wavelength are wrong, or reflections "
            "are strong. `sbldoa calibrate` with known directions corrects phases and positions."
        )
        return report, []
    report.add_inverted(signs)
    if size != 1:
        report.add_size(array, size)
    space = SearchSpace(array)
    measured_deg = [space.angles(space.completed(u).tolist())[0] for u in located.directions]
    return report, [] if report.problems else measured_deg


def _fit(
    correction: Correction, halves: list[Observation], search: initial.GridSearch
) -> tuple[Located, float]:
    """Fit gains and directions. Returns the first half, and the misfit less the share of noise."""
    correction, located = solve(correction, search.locate(correction, halves), ("gain",))
    overlap = np.abs(halves[0].vectors.conj().mT @ halves[-1].vectors) ** 2
    noise = (1 - overlap.sum(axis=1).mean()) / 2
    return located[0], float(np.mean([misfit_of(correction, each) for each in located]) - noise)
