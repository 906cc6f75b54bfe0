"""From takes of an unknown board, with stated directions, to its array."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats, Span
from sbldoa.audio.plan import SPEECH_BAND_HZ
from sbldoa.diagnostics.calibration import diffuse, direct_sound
from sbldoa.diagnostics.calibration.ambiguity import count_distinct
from sbldoa.diagnostics.calibration.board import presets, shape
from sbldoa.diagnostics.calibration.board.consistency import require_consistent
from sbldoa.diagnostics.calibration.board.notes import preset_note, undetermined
from sbldoa.diagnostics.calibration.board.raw_take import RawTake
from sbldoa.diagnostics.calibration.board.roles import MICROPHONE, PLAYBACK, channel_roles
from sbldoa.diagnostics.calibration.direct_sound import DirectSound, Leads
from sbldoa.diagnostics.calibration.directions import flattened
from sbldoa.diagnostics.calibration.fitting import fit_channels
from sbldoa.diagnostics.calibration.layout import Fit, LayoutFitter, Stated
from sbldoa.diagnostics.calibration.observations import from_direct_sound
from sbldoa.errors import InputError, LimitError, count
from sbldoa.geometry.array import Array, side_of
from sbldoa.stream.settings import Settings

_SPEED = 343.0
_FEWEST_MICROPHONES, _MOST_MICROPHONES, _MOST_CHANNELS = 3, diffuse.MAX_MICROPHONES, 64
_FEWEST_DIRECTIONS, _MOST_TAKES = 4, 36
_MIN_COHERENCE = 0.3  # Of the direct sound's phases with one set of delays.
_LEAST_EXTENT_M = 0.004
_DELAYED_MISFIT_SHARE = 0.8  # Fixed delays are real if they explain the reverberation this well.


class Board(NamedTuple):
    """The array, what each channel carries, its shape, and a sentence on a preset that matches."""

    array: Array
    roles: list[str]
    shape: str
    preset: str | None
    preset_note: str | None


def require_directions(directions: Sequence[Stated] | None) -> Sequence[Stated]:
    """Refuse directions from which no layout can be found."""
    advice = "give takes from eight directions, 45° apart, each with its azimuth (--at)"
    if directions is None:
        raise InputError(f"With no array, the takes' directions must be known; {advice}.")
    if len(directions) > _MOST_TAKES:
        raise LimitError(f"An unknown board takes at most {_MOST_TAKES} takes; give fewer.")
    level = np.array([Stated(each.azimuth_deg).vector for each in directions])
    if count_distinct(level) < _FEWEST_DIRECTIONS or np.linalg.norm(level.mean(axis=0)) > 0.85:
        raise InputError(
            f"A layout needs {_FEWEST_DIRECTIONS} directions or more, well spread; {advice}."
        )
    return directions


def require_source(take: RawTake, name: str, band_hz: Span | None) -> None:
    """Refuse a take in which too few channels hold one clear sound."""
    band_hz = _band_hz(take, band_hz)
    channels = _microphones(channel_roles([take], band_hz), f"{name}: ", fewest=2)
    stretches = [each[:, channels] for each in take.stretches]
    _leads([direct_sound.direct_sound(stretches, take.sample_rate, band_hz)], [name])


def discover(
    takes: Sequence[RawTake], names: list[str], stated: Sequence[Stated] | None, band: Span | None
) -> Board:
    stated, rate, n_channels = require_directions(stated), *_common_format(takes, names)
    band_hz = _band_hz(takes[0], band)
    channels = _microphones(roles := channel_roles(takes, band_hz))
    audio = [[each[:, channels] for each in take.stretches] for take in takes]
    sounds = [direct_sound.direct_sound(each, rate, band_hz) for each in audio]
    decays = [diffuse.decay_of(each, rate, band_hz, direct_sound.FRAME_S) for each in audio]
    signs, leads = _leads(sounds, names)
    fitter, ranked = _ranked_shapes(leads, stated, decays, signs)
    (kind, fit), fitted = ranked[0], []
    require_consistent(fitter, fit, names)
    notes = undetermined(fitter, ranked)
    matches = [] if fit.delays_s.any() else presets.matches(fitter, fit, channels, n_channels)
    playback, name = [c for c, role in enumerate(roles) if role == PLAYBACK], None
    if matches and matches[0].has_same_channels:
        fit, name, notes = matches[0].fit, matches[0].preset.name, notes[:1]
        playback = list(matches[0].preset.playback_channels or playback)
        roles = [PLAYBACK if c in playback else role for c, role in enumerate(roles)]
    array = Array(
        (fit.positions_m - fit.positions_m.mean(axis=0)).round(7) + 0.0,
        channels=channels,
        device_channels=n_channels,
        sample_rate=rate,
        playback_channels=playback[:8] or None,
        delays_s=(fit.delays_s - np.median(fit.delays_s)).tolist() if fit.delays_s.any() else None,
    )
    fitted.append(f"layout: {kind} of {len(channels)}, {array.aperture_m * 1e3:.0f} mm across")
    fitted += [f"preset: {name}"] * bool(name)
    fitted += (
        [f"delay: up to {np.abs(array.delays_s).max() * 1e6:.3g} µs"] if array.delays_s else []
    )
    data = []
    for k, (sound, lead, u) in enumerate(zip(sounds, leads, fit.directions, strict=True)):
        errors = direct_sound.phase_errors(sound, lead.lead_s, signs)
        plane = flattened(sound, fit.curvature_s[k], errors)
        data += from_direct_sound(plane, _SPEED, k, (u, stated[k].vector), lead.lead_s)
    array = fit_channels(_facing(array, fit.directions), data, signs, fitted, notes)
    if not matches:
        return Board(array, roles, kind, None, None)
    return Board(array, roles, kind, matches[0].preset.name, preset_note(matches, channels))


def _band_hz(take: RawTake, stated_hz: Span | None) -> Span:
    low, high = Settings(band_hz=stated_hz).band_hz or SPEECH_BAND_HZ
    if (high := min(high, 0.45 * take.sample_rate)) - low < 1500:
        raise InputError(
            "An unknown board needs a band of 1500 Hz or more; widen it, or raise the sample rate."
        )
    return low, high


def _common_format(takes: Sequence[RawTake], names: list[str]) -> tuple[int, int]:
    formats = [(take.sample_rate, take.longest.shape[1]) for take in takes]
    for name, (rate, n_channels) in zip(names, formats, strict=True):
        if (rate, n_channels) != formats[0]:
            raise InputError(
                f"{name} has {count(n_channels, 'channel')} at {rate} Hz, and {names[0]} has "
                f"{formats[0][1]} at {formats[0][0]} Hz; record all takes alike."
            )
    if formats[0][1] > _MOST_CHANNELS:
        raise LimitError(f"The takes have over {_MOST_CHANNELS} channels; describe the array.")
    return formats[0]


def _microphones(
    roles: list[str], prefix: str = "", fewest: int = _FEWEST_MICROPHONES
) -> list[int]:
    channels = [channel for channel, role in enumerate(roles) if role == MICROPHONE]
    if len(channels) < fewest:
        others = ""
        for role in dict.fromkeys(each for each in roles if each != MICROPHONE):
            alike = [str(c) for c, each in enumerate(roles) if each == role]
            subject = f"Channels {', '.join(alike)} are" if alike[1:] else f"Channel {alike[0]} is"
            others += f" {subject} {role}."
        raise InputError(
            f"{prefix}Fewer than {_FEWEST_MICROPHONES} of the {count(len(roles), 'channel')} hold "
            f"the same sound as raw microphones do.{others} Talk during each take, load the "
            "board's raw multichannel firmware, or open more channels with --input-channels."
        )
    if len(channels) > _MOST_MICROPHONES and not prefix:
        raise LimitError(
            f"There are {len(channels)} microphones, and a layout is found for at most "
            f"{_MOST_MICROPHONES}; give a preset or a file of positions with --array."
        )
    return channels


def _leads(sounds: list[DirectSound], names: list[str]) -> tuple[Floats, list[Leads]]:
    """Return the polarities (N,) and each take's leads."""
    signs, rough_s = direct_sound.rough_leads(sounds)
    leads = [direct_sound.refined_leads(*pair, signs) for pair in zip(sounds, rough_s, strict=True)]
    for name, sound, lead in zip(names, sounds, leads, strict=True):
        n, errors = len(signs), direct_sound.phase_errors(sound, lead.lead_s, signs)
        coherence = sound.weights @ (n * np.cos(errors).mean(axis=1) ** 2 - 1) / (n - 1)
        if coherence < _MIN_COHERENCE or sound.weights @ sound.weights > 1 / 8:
            raise InputError(
                f"{name}: no single sound stands out from the noise and the echoes, or only a "
                "tone. Record a few seconds of speech from one place, nearer to the array."
            )
    return signs, leads


def _ranked_shapes(
    leads: list[Leads], stated: Sequence[Stated], decays: list[diffuse.Decay], signs: Floats
) -> tuple[LayoutFitter, list[tuple[str, Fit]]]:
    """Return the fitter, and the shapes with their fits from the most probable on."""
    lead_s = np.array([each.lead_s for each in leads])
    level_m = _SPEED * shape.level_positions(lead_s, np.array([s.azimuth_deg for s in stated]))
    if (extent_m := math.sqrt((level_m**2).sum(axis=1).mean())) < _LEAST_EXTENT_M:
        raise InputError(
            "The delays hardly change from take to take. Walk round the array between them. If "
            "the channels are ambisonic, use --array ambix-1 or fuma-1."
        )

    def fitter_with(reverberant: diffuse.Distances | None) -> LayoutFitter:
        return LayoutFitter(leads, stated, reverberant, extent_m, _SPEED, shape.HEIGHT_DEG)

    fitter = fitter_with(plain := diffuse.distances(decays, lead_s, signs))
    # From one height, fixed delays sound like heights of the microphones. Reverberation does not.
    delayed = list(shape.fitted_shapes(fitter_with(None), with_delays=True))
    delays_s = min(delayed, key=lambda pair: pair[1].cost)[1].delays_s
    own = signs * np.exp(-2j * np.pi * np.outer(decays[0].frequency_hz, delays_s))
    shifted = diffuse.distances(decays, lead_s + delays_s, own)
    if shifted and (plain is None or shifted.misfit < _DELAYED_MISFIT_SHARE * plain.misfit):
        fitter = fitter_with(shifted)
        fits = list(shape.fitted_shapes(fitter, with_delays=True))
    else:
        fits = [*shape.fitted_shapes(fitter, with_delays=False), *([] if plain else delayed)]
    return fitter, sorted(fits, key=lambda pair: pair[1].cost)


def _facing(array: Array, directions: Floats) -> Array:
    """Let a line or plane face the side that the takes came from, or else the first take's."""
    if (side := side_of(array)) is None:
        return array
    shares = directions @ side
    share = shares.mean() if abs(shares.mean()) > 0.2 else shares[0] * (abs(shares[0]) > 0.5)
    return array.replace(facing=-side + 0.0) if share < 0 and side[2] < 0.7 else array
