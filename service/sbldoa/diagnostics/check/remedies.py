"""Which channel order, mirroring and turn would correct an array, and whether the takes prove it.

One direction never does: a turn, a mirror image, another order and fixed delays can all give the
same sound. A remedy is offered once no different one explains all takes. Until then the advice is
the direction that best tells them apart.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.diagnostics.check.report import Report, channels_flag
from sbldoa.geometry.array import Array, axes_of, side_of
from sbldoa.geometry.directions import angles_deg, rotation_about_z, turn_deg, unit_vectors
from sbldoa.geometry.space import SearchSpace

AZIMUTH_TOLERANCE_DEG = 10.0
_LINE_ELEVATIONS_DEG = 0, 10, 20, 30  # On a line, height sounds like a turn towards broadside.
_SAME_PLACE = 0.25  # Of the radius. Remedies that put each channel this near are one.
_MIN_SINE = 0.5  # Of the angle between two takes, for the second to add something.
_TURNS_DEG = np.arange(-179.0, 181)


class Placing(NamedTuple):
    """Sensor i is to read what sensor `order[i]` reads now. The mirroring precedes the turn."""

    order: tuple[int, ...] = ()
    is_mirrored: bool = False
    turn_deg: float = 0.0

    @property
    def is_reordered(self) -> bool:
        return list(self.order) != sorted(self.order)

    def positions_m(self, array: Array) -> Floats:
        """Return the centred position (N, 3) that each channel in use would get."""
        centred_m = array.positions_m - array.positions_m.mean(axis=0)
        turned_m = centred_m * [1 - 2 * self.is_mirrored, 1, 1] @ rotation_about_z(self.turn_deg).T
        return np.asarray(turned_m[np.argsort(self.order)] if self.order else turned_m)

    def flags(self, channels: list[int], given: "Placing") -> str:
        """Return the options for it, which replace the mirroring and the turn already `given`."""
        total_deg = self.turn_deg + given.turn_deg * (1 - 2 * self.is_mirrored)
        flags = [channels_flag([channels[i] for i in self.order])] if self.is_reordered else []
        if self.is_mirrored or self.turn_deg:
            flags += ["--mirror"] * (self.is_mirrored != given.is_mirrored)
            flags += [f"--rotate {turn_deg(total_deg, 0):.0f}"] * bool(total_deg or given.turn_deg)
            flags += ["and no --mirror"] * (self.is_mirrored and given.is_mirrored)
        return " ".join(flags).removeprefix("and ")


def azimuth_errors_deg(array: Array, measured_deg: Floats, known_deg: Floats) -> Floats:
    """Compare azimuths, which broadcast, up to the array's ambiguity."""
    if array.ambiguity == "cone":
        seen, known = (
            unit_vectors(a, 0 * a) @ axes_of(array)[0] for a in (measured_deg, known_deg)
        )
        raised = np.multiply.outer(np.cos(np.radians(_LINE_ELEVATIONS_DEG)), known + 0 * seen)
        errors_rad = np.abs(np.arccos(raised.clip(-1, 1)) - np.arccos(seen.clip(-1, 1)))
        return np.asarray(np.degrees(errors_rad.min(axis=0)))
    known = unit_vectors(known_deg, 0 * known_deg)
    folded = SearchSpace(array).fold(known.reshape(-1, 3)).reshape(known.shape)
    return np.asarray(np.abs(turn_deg(angles_deg(folded)[0], measured_deg)))


def agree(array: Array, measured_deg: Floats, known_deg: Floats) -> bool:
    return bool(azimuth_errors_deg(array, measured_deg, known_deg).max() <= AZIMUTH_TOLERANCE_DEG)


def placings(
    array: Array, order: tuple[int, ...], measured_deg: Floats, known_deg: Floats
) -> Iterator[Placing]:
    """Yield each mirroring and turn that takes the azimuths under `order` to the known ones."""
    for is_mirrored in False, True:
        before_deg = known_deg - _TURNS_DEG[:, None]
        before_deg = 180 - before_deg if is_mirrored else before_deg
        errors_deg = azimuth_errors_deg(array, measured_deg, before_deg).max(axis=1)
        fits = errors_deg <= AZIMUTH_TOLERANCE_DEG
        for start in np.flatnonzero(fits & ~np.roll(fits, 1)):  # One for each run of turns.
            run = (start + np.arange(np.roll(fits, -start).argmin())) % len(fits)
            turn = 0.0 if 0 in _TURNS_DEG[run] else float(_TURNS_DEG[run[(len(run) - 1) // 2]])
            yield Placing(order, is_mirrored, turn)


def _distinct(array: Array, found: Sequence[Placing]) -> list[Placing]:
    """Keep the simplest of those that put the channels in the same places, simplest first."""
    limit_m = _SAME_PLACE * np.linalg.norm(Placing().positions_m(array), axis=1).max()
    kept: dict[Placing, Floats] = {}
    for each in sorted(found, key=_complexity):
        own_m = each.positions_m(array)
        if all(np.linalg.norm(own_m - m, axis=1).max() > limit_m for m in kept.values()):
            kept[each] = own_m
    return list(kept)


def _complexity(placing: Placing) -> tuple[int, bool]:
    n_flags = placing.is_reordered + placing.is_mirrored + bool(placing.turn_deg)
    return n_flags, placing.is_reordered


def is_spread(known_deg: Floats) -> bool:
    return bool(np.abs(np.sin(np.radians(known_deg[:, None] - known_deg))).max() >= _MIN_SINE)


def _ask_for_take(report: Report, array: Array, rivals: list[Placing], known_deg: Floats) -> None:
    """Name the azimuth at which the first of `rivals` differs most from the nearest other."""
    azimuth_deg = (known_deg[0] + np.r_[70:290:10]).round() % 360
    azimuth_deg = np.r_[azimuth_deg, (known_deg[0] + np.r_[30:70:10, 290:340:10]).round() % 360]
    side = side_of(array)
    u = unit_vectors(azimuth_deg, np.full(len(azimuth_deg), 20.0 * (side is None)))
    scores = np.abs(np.sin(np.radians(azimuth_deg[:, None] - known_deg))).min(axis=1).clip(0, 0.9)
    if len(rivals) > 1:
        paths_m = np.array([each.positions_m(array) @ u.T for each in rivals])
        scores *= 0.02 + (paths_m[1:] - paths_m[0]).std(axis=1).min(axis=0) / array.aperture_m
    scores *= 1 if side is None else np.where(u @ side > -0.1, 1, 1e-3)
    best_deg = azimuth_deg[scores.round(6).argmax()]
    flags = " ".join(f"--azimuth {a:g}" for a in (*known_deg, best_deg))
    which = "a second direction" if len(known_deg) == 1 else "another direction"
    where = f"{best_deg:g}°" + " and about 20° up" * (side is None)
    report.notes.append(f"Add a take from {which}, {where}, and check them together: {flags}")


def advise(
    report: Report,
    array: Array,
    found: list[Placing],
    known_deg: Floats,
    given: Placing,
    has_other_cause: bool = False,
) -> None:
    """Offer the remedy for a fault if it is the only one, or else ask for the take that decides."""
    rivals = _distinct(array, found)
    if len(rivals) == 1 and is_spread(known_deg) and not has_other_cause:
        report.notes.append(f"This would correct it: {rivals[0].flags(report.microphones, given)}")
        if rivals[0].is_reordered and array.ambiguity == "none":
            report.notes.append("That holds if no take came from below the array's level.")
    elif not rivals and is_spread(known_deg):
        report.notes.append(
            "No order, turn or mirror image explains all takes. If their directions are right, "
            "`sbldoa calibrate` with no --array finds the channels and positions anew."
        )
    else:
        simple = [each for each in found if _complexity(each)[0] == 1]
        if sum(each.is_reordered for each in simple) > 1:  # Naming some would mislead.
            simple = [each for each in simple if not each.is_reordered]
        for each in simple:
            report.notes.append(f"Possible, but unproven: {each.flags(report.microphones, given)}")
        _ask_for_take(report, array, rivals, known_deg)


def compare_azimuths(report: Report, array: Array, measured_deg: Floats, known_deg: Floats) -> bool:
    """Report each azimuth that is not the known one, and return whether all are."""
    wrong = azimuth_errors_deg(array, measured_deg, known_deg) > AZIMUTH_TOLERANCE_DEG
    for seen_deg, true_deg in zip(measured_deg[wrong], known_deg[wrong], strict=True):
        report.problems.append(f"The sound from {true_deg:g}° shows at {seen_deg:.0f}°.")
    if not wrong.any():
        angles = " and ".join(f"{a:g}°" for a in known_deg)
        report.notes.append(f"That agrees with the known direction, {angles}.")
    return not wrong.any()


def confirm(report: Report, array: Array, found: list[Placing], known_deg: Floats) -> None:
    """The takes agree with the array. Say so if they would with a wrong one too."""
    if len(rivals := _distinct(array, found)) > 1 or not is_spread(known_deg):
        report.is_conclusive = False
        report.notes.append("A mirror image or another channel order could sound the same.")
        _ask_for_take(report, array, rivals, known_deg)
