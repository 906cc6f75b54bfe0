"""What the report on an unknown board says of its uncertainty and of matching presets."""

import math

import numpy as np

from sbldoa.diagnostics.calibration.board import presets
from sbldoa.diagnostics.calibration.layout import Fit, LayoutFitter
from sbldoa.geometry.directions import turn_deg

_RIVAL_COST, _UNCERTAIN_HEIGHT = 3.0, 0.2  # In negative log evidence, and in extents.


def undetermined(fitter: LayoutFitter, ranked: list[tuple[str, Fit]]) -> list[str]:
    (kind, fit), n_takes = ranked[0], len(fitter.stated)
    notes = [
        f"The turn of the whole array to better than about {6 / math.sqrt(n_takes):.0f}°, since it "
        "rests on the stated directions."
    ]
    height_m = math.sqrt(((fit.draws_m - fit.positions_m)[:, :, 2].var(axis=1)).sum())
    has_rival = any(k != kind and f.cost < fit.cost + _RIVAL_COST for k, f in ranked)
    has_raised_take = any(abs(each.elevation_deg or 0) > 30 for each in fitter.stated)
    is_seen_flat = fitter.has_echoes and np.ptp(fit.positions_m[:, 2]) == 0
    is_uncertain = has_rival or height_m > _UNCERTAIN_HEIGHT * fitter.extent_m
    if not has_raised_take and (is_uncertain or not is_seen_flat):
        notes.append(
            "The microphones' heights for certain, and so the direction of sound from other "
            "heights than the takes'; add a take from straight above, with --at 0,90."
        )
    if any(each.elevation_deg is None for each in fitter.stated):
        effect = "angles near the line's ends" if kind == "line" else "elevations"
        notes.append(
            f"The size to better than about 5%, which shifts {effect}; state the takes' "
            "elevations, as in --at 60,15."
        )
    return notes


def preset_note(matches: list[presets.Match], channels: list[int]) -> str:
    best = matches[0]
    wiring = [channels[i] for i in np.argsort(best.order)]
    flags = [f"--array {best.preset.name}"]
    if wiring != list(best.preset.channels or range(len(channels))):
        flags.append("--channels " + ",".join(map(str, wiring)))
    flags += ["--mirror"] * best.is_mirrored
    if turn := round(float(turn_deg(best.turn_deg, 0))):
        flags.append(f"--rotate {turn}")
    alike = [m.preset.name or "" for m in matches if m.has_same_channels == best.has_same_channels]
    what = "It matches" if best.has_same_channels else "Its layout, on other channels, is that of"
    return f"{what} the preset {' or '.join(alike)}: {' '.join(flags)}"
