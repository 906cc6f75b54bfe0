"""Names the cause of a mismatch in one or more recordings, and what would correct it."""

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.diagnostics.check import remedies
from sbldoa.diagnostics.check.report import CALIBRATE, Report
from sbldoa.diagnostics.check.wiring import WiringSearch
from sbldoa.diagnostics.mismatch import find_mismatch, polarity
from sbldoa.diagnostics.recording import ArrayDiagnostics
from sbldoa.diagnostics.tdoa import MIN_MEASUREMENTS

_HARMLESS_GAIN_DB = 10.5  # The front end equalises smaller differences.
_TWO_TAKES = "Takes from two known directions pin the cause down: --azimuth 30 --azimuth 100"


def check_geometry(
    report: Report, takes: list[ArrayDiagnostics], known_deg: Floats | None, given: remedies.Placing
) -> None:
    """Add the findings to `report`. `given` is how the user has turned and mirrored the array."""
    n_before = len(report.problems)
    if not all(_is_usable(report, take, known_deg is not None) for take in takes):
        return
    estimator, array = takes[0].estimator, takes[0].estimator.plan.array
    signs = polarity([each for take in takes for each in take.measurements])
    mismatches = [find_mismatch(estimator, take.measurements, take.span(signs)) for take in takes]
    report.add_inverted(signs)
    if estimator.model.equal_levels and not n_before:
        report.add_gains(np.mean([take.gains_db() for take in takes], axis=0), _HARMLESS_GAIN_DB)
    if any(each.is_near for each in mismatches):
        report.notes.append("The source is very near for this aperture; --range-m allows for that.")
    wiring = WiringSearch(takes, known_deg)
    residuals_s = [each.residual_s for each in mismatches if each.residual_s is not None]
    size = next((each.size for each in mismatches if each.size), None)
    has_gradient = any(each.has_delay_gradient for each in mismatches)
    if residuals_s or (size and not wiring.agree(wiring.lead_s)):
        _explain_delays(report, wiring, residuals_s, size, given)
        return
    if has_gradient:
        report.problems.append(
            "The channels' delays grow along the line, as from converters that sample in turn; "
            f"{CALIBRATE}."
        )
    if size:
        report.add_size(array, size)
        if _fitting_orders(wiring):
            report.notes.append(f"A wrong channel order could do the same. {_TWO_TAKES}")
        return
    measured_deg = wiring.azimuths_deg(wiring.lead_s)
    if len(report.problems) == n_before:
        angles = " and ".join(f"{a:.0f}°" for a in measured_deg)
        report.notes.append(f"The delays fit the geometry, from azimuth {angles}.")
    if known_deg is None:
        return
    if remedies.compare_azimuths(report, array, measured_deg, known_deg):
        remedies.confirm(report, array, wiring.placings(True), known_deg)
    elif not has_gradient:
        delays = _delay_causes(wiring, report.microphones)
        report.notes += [f"Possible, but unproven: {cause}." for cause in delays[:1]]
        remedies.advise(report, array, wiring.placings(True), known_deg, given, bool(delays))


def _is_usable(report: Report, take: ArrayDiagnostics, is_needed: bool) -> bool:
    if len(take.measurements) < MIN_MEASUREMENTS:
        (report.problems if is_needed else report.notes).append(
            "No sound stands out, so the geometry is unchecked; talk or play noise from one place."
        )
        return False
    if (drift_ppm := take.drift_ppm()) is not None:
        pairs = zip(report.microphones, drift_ppm.round() + 0.0, strict=True)
        rates = ", ".join(f"{channel}: {-ppm:+.0f}" for channel, ppm in pairs)
        report.problems.append(
            f"The channels' clocks differ: their delays drift (in ppm, by channel, {rates}). No "
            "calibration corrects that; record all channels with one card, or on one word clock."
        )
    return drift_ppm is None


def _fitting_orders(wiring: WiringSearch) -> bool:
    others = (order for order in wiring.orders if remedies.Placing(order).is_reordered)
    return any(wiring.agree(wiring.lead_s[:, order]) for order in others)


def _delay_causes(wiring: WiringSearch, channels: list[int]) -> list[str]:
    causes, step_s = [], wiring.delay_s(np.array(channels, float))
    if step_s and abs(step_s) * wiring.estimator.plan.sample_rate < 1.1:  # Up to about a sample.
        causes.append(
            f"the converters sample in turn, with a delay of {step_s * 1e6:.3g} µs from each "
            "channel to the next"
        )
    for channel, pattern in zip(channels, np.eye(len(channels)), strict=True):
        if (delay_s := wiring.delay_s(pattern)) is not None:
            causes.append(f"channel {channel} has a fixed delay of {delay_s * 1e6:.3g} µs")
    return causes


def _explain_delays(
    report: Report,
    wiring: WiringSearch,
    residuals_s: list[Floats],
    size: float | None,
    given: remedies.Placing,
) -> None:
    """Name every simple cause that explains the delays. With few microphones several may."""
    delays, known_deg = _delay_causes(wiring, report.microphones), wiring.known_deg
    rivals = [] if known_deg is None else wiring.placings(False)
    is_order = bool(wiring.orders if known_deg is None else rivals)
    causes = [*delays, *["the channel order is wrong"] * is_order]
    cause = ", or ".join(causes) or (
        "several channels have a fixed delay, the order, the size or the positions are wrong, or a "
        "body stands between the microphones"
    )
    if residuals_s:
        extent = f"off by {np.sqrt(np.mean(np.square(residuals_s))) * 1e6:.0f} µs"
    else:
        extent = f"{size:.3g} times its size"
    remedy = f" Unless it is the order, {CALIBRATE}." if delays or not is_order else ""
    report.problems.append(
        f"The delays between the channels do not fit the geometry ({extent}): {cause}.{remedy}"
    )
    if known_deg is None:
        report.notes.append(_TWO_TAKES)
    elif rivals or not (len(delays) == 1 and remedies.is_spread(known_deg)):
        remedies.advise(report, wiring.array, rivals, known_deg, given, bool(delays))
