"""One row of the tracker's table: a direction on the sphere, its motion and its evidence.

A line's azimuth is the angle from its axis; otherwise directions are as reported. Times are in
seconds at the time scale of speech.
"""

from __future__ import annotations

import math

from sbldoa.aliases import Floats
from sbldoa.geometry.chart import angles_deg, dot, mix
from sbldoa.geometry.space import LINE, PLANE, Chart
from sbldoa.jit.compiler import helper
from sbldoa.jit.records import Record, record_type
from sbldoa.stream.detection import (
    ELEVATION_WEIGHT,
    SURE_LOG_ODDS,
)
from sbldoa.tracking import imm
from sbldoa.tracking.imm import N_AVERAGED

ACTIVE_S = 0.3  # A track stays active this long after a detection, which bridges syllables.
DETECTION_BONUS = 1.0  # Added to each detection's log-odds, which concern one block alone.
PASSING_RAD_S = math.radians(10)  # The least relative speed of two tracks that cross.
CROSSING = 1.625  # Times the resolution: two crossing sources this near give one detection.
MAX_CROSSING_S = 2.5  # After this long together, two tracks are one, and a course starts again.
STEADY_S = 3.0  # A sound that is not speech is steady after this long without a pause.
_MAY_MOVE = 0.1  # From this probability, a source is treated as moving.

FREE, TENTATIVE, CONFIRMED, ENDED = range(4)
COURSE = record_type(  # See `course.py`.
    azimuth=float,
    elevation=float,
    speed=float,
    age_s=float,  # For how long it has followed its track.
    coast_s=float,  # For how long it has been extrapolated since.
    off_s=float,  # For how much of that its track has sounded elsewhere, with no other source near.
)
SIDE = record_type(  # See `turning.py`.
    behind=int,  # Whether the source is the mirror image of the row's direction.
    known=int,  # Whether a turn has shown that.
    own=(float, 2),  # The azimuth and elevation of the source, had it stood still since anchored.
    other=(float, 2),  # The same, if it is on the other side.
    anchored_s=float,
)
TURN = record_type(  # See `fast_turn.py`.
    origin=int,  # For a tentative track: the id of a source that may just have come here, or 0.
    sign=float,  # 1 if that source went counter-clockwise, and else -1.
    travel=float,  # How far the track has gone on that way.
    stepped_s=float,  # When it last did, or else when it started.
    has_moved=int,  # Whether that shows it to be the same source.
)
STATE = record_type(
    status=int,
    id=int,  # 0 until it is first reported.
    label=float,  # See `labels.py`.
    azimuth=float,
    elevation=float,
    east=imm.AXIS,
    north=imm.AXIS,
    existence=float,  # The log-odds that it is a source.
    born_s=float,
    detected_s=float,  # The time of its last detection with log-odds above 0.
    sure_s=float,  # That of its last sure one.
    active_s=float,  # Until when it counts as sounding.
    onset_s=float,  # When it began to sound after its last pause.
    has_lasted=int,  # For `STEADY_S`. It stays so, since a louder source may cause later pauses.
    steady=int,
    overlap_s=float,  # How long it has shared another track's direction.
    passing=int,  # Whether another track is near and has another speed.
    course=COURSE,
    side=SIDE,
    shown=int,  # Whether the last frame listed it.
    turn=TURN,
    log_odds=float,  # Of its last detection.
    weight=float,  # The decaying sum of its detections' probabilities.
    bias=float,  # This, `speech` and `power` are means with those weights.
    speech=float,
    power=float,
    frequency_hz=float,
    bandwidth_hz=float,
    resolution_rad=float,  # Of its last detection.
)
_POLE = math.radians(89.9)


@helper
def measurement(detection: Record) -> tuple[float, float, float, float]:
    """Return a detection's azimuth and elevation, and its variances to the east and north."""
    azimuth, elevation = math.radians(detection.broadside_deg + 90), 0.0
    if math.isnan(azimuth):
        azimuth, elevation = (
            math.radians(detection.azimuth_deg),
            math.radians(detection.elevation_deg),
        )
    east = math.radians(detection.std_deg) * math.cos(elevation)
    north = (
        0.0
        if math.isnan(detection.elevation_std_deg)
        else math.radians(detection.elevation_std_deg)
    )
    return azimuth, elevation, east * east + 1e-14, north * north + 1e-14


@helper
def start(track: Record, detection: Record, time_s: float) -> None:
    track.status, track.id, track.passing = TENTATIVE, 0, 0
    track.azimuth, track.elevation, east, north = measurement(detection)
    imm.start(track.east, east, 1.0)
    imm.start(track.north, north, ELEVATION_WEIGHT)
    track.born_s = track.detected_s = track.active_s = track.onset_s = time_s
    track.sure_s = track.side.anchored_s = -math.inf
    track.side.behind = track.side.known = track.turn.origin = track.turn.has_moved = (
        track.shown
    ) = 0
    track.has_lasted, track.steady, track.power = 0, 0, 0.0
    track.course.azimuth, track.course.elevation = track.azimuth, track.elevation
    track.course.speed = track.course.age_s = track.course.coast_s = track.course.off_s = 0.0
    track.existence = track.overlap_s = track.weight = track.bias = track.speech = 0.0
    track.frequency_hz, track.bandwidth_hz = detection.frequency_hz, detection.bandwidth_hz


@helper
def may_move(track: Record) -> bool:
    return bool(has_moved(track) | (track.east.moving > _MAY_MOVE))


@helper
def has_moved(track: Record) -> bool:
    """Whether it has lately moved by more than its error."""
    return bool(track.east.mobility > 0.5)


@helper
def speed(track: Record) -> float:
    """Eastwards, in radians a second."""
    return float(track.east.moving * track.east.speed)


@helper
def shares_channel(track: Record, frequency_hz: float, bandwidth_hz: float) -> bool:
    return not abs(track.frequency_hz - frequency_hz) > max(track.bandwidth_hz, bandwidth_hz) / 2


@helper
def offset(track: Record, azimuth: float, elevation: float) -> tuple[float, float]:
    """Return the great-circle arc to a direction, as its east and north parts."""
    turn, cos, sin = azimuth - track.azimuth, math.cos(elevation), math.sin(elevation)
    own_cos, own_sin = math.cos(track.elevation), math.sin(track.elevation)
    east, north = cos * math.sin(turn), own_cos * sin - own_sin * cos * math.cos(turn)
    aside = math.hypot(east, north)
    arc = math.atan2(aside, own_sin * sin + own_cos * cos * math.cos(turn))
    return (east * arc / aside, north * arc / aside) if aside > 1e-9 else (arc, 0.0)


@helper
def angle_to(track: Record, azimuth: float, elevation: float) -> float:
    """Return the angle to a direction by the haversine formula, with less weight on elevation."""
    turn, rise = azimuth - track.azimuth, ELEVATION_WEIGHT * (elevation - track.elevation)
    around = math.cos(elevation) * math.cos(track.elevation) * (1 - math.cos(turn))
    return math.acos(max(-1.0, math.cos(rise) - around))


@helper
def distance(track: Record, other: Record) -> float:
    """Return the angle between two tracks, if they are on one channel."""
    if not shares_channel(track, other.frequency_hz, other.bandwidth_hz):
        return math.inf
    return angle_to(track, other.azimuth, other.elevation)


@helper
def resolution(track: Record, other: Record) -> float:
    """Return the distance within which two tracks are one source."""
    return float(max(track.resolution_rad, other.resolution_rad))


@helper
def predict(track: Record, elapsed_s: float) -> None:
    """Two sources bias each other's detections as they pass, so their speeds are held then."""
    noise_scale = 0.1 if track.passing else 1.0
    east = imm.predict(track.east, elapsed_s, noise_scale)
    _move(track, east, imm.predict(track.north, elapsed_s, noise_scale))


@helper
def correct(track: Record, detection: Record) -> None:
    azimuth, elevation, east_variance, north_variance = measurement(detection)
    east, north = offset(track, azimuth, elevation)
    inflation = 1 + math.exp(-detection.log_odds)  # One over its probability.
    crossing_variance = track.passing * (CROSSING * track.resolution_rad / 3) ** 2
    east = imm.correct(
        track.east, east, inflation * east_variance + crossing_variance, track.resolution_rad
    )
    _move(
        track,
        east,
        imm.correct(track.north, north, inflation * north_variance, track.resolution_rad),
    )


@helper
def _move(track: Record, east: float, north: float) -> None:
    """Go along a great circle. The velocity is carried along, also over a pole."""
    arc, cos, sin = math.hypot(east, north), math.cos(track.elevation), math.sin(track.elevation)
    shrink = math.sin(arc) / arc if arc > 1e-12 else 1.0
    outward = cos * math.cos(arc) - sin * north * shrink
    height = sin * math.cos(arc) + cos * north * shrink
    turn = math.atan2(east * shrink, outward)
    elevation = math.atan2(height, math.hypot(east * shrink, outward))
    track.azimuth, track.elevation = track.azimuth + turn, max(-_POLE, min(_POLE, elevation))
    cos, sin, east, north = (
        math.cos(turn * sin),
        math.sin(turn * sin),
        track.east.speed,
        track.north.speed,
    )
    track.east.speed, track.north.speed = cos * east + sin * north, cos * north - sin * east


@helper
def add_evidence(track: Record, detection: Record, time_s: float) -> None:
    """Take all but the direction from a detection."""
    if detection.presence > 0:
        track.active_s = max(track.active_s, time_s)
    evidence = max(0.0, detection.log_odds + DETECTION_BONUS)
    # Each syllable is new evidence. Another sound may be the same in every block, and a finder with
    # a memory has summed those already: summed again, they would make a source of diffuse noise.
    is_summed = (detection.speech < 0.5) & (track.status == TENTATIVE)
    is_summed &= not math.isnan(detection.presence)
    track.existence = max(track.existence, evidence) if is_summed else track.existence + evidence
    if detection.presence > track.existence:  # A click shows best in the block after it.
        track.existence = detection.presence
    track.log_odds, track.resolution_rad = detection.log_odds, detection.resolution_rad
    if detection.log_odds < 0:
        return
    track.detected_s, track.frequency_hz, track.bandwidth_hz = (
        time_s,
        detection.frequency_hz,
        detection.bandwidth_hz,
    )
    if detection.log_odds >= SURE_LOG_ODDS:
        track.sure_s = time_s
    if math.isnan(detection.presence):
        track.active_s = time_s + ACTIVE_S
    weight = 1 / (1 + math.exp(-detection.log_odds))
    track.weight += weight - track.weight / N_AVERAGED
    track.bias += (
        weight / track.weight * (detection.bias * math.sqrt(measurement(detection)[2]) - track.bias)
    )
    track.speech += weight / track.weight * (detection.speech - track.speech)
    track.power += weight / track.weight * (10 ** (detection.power_db / 10) - track.power)


@helper
def update_steady(track: Record, time_s: float, start_s: float) -> None:
    """Mark a track that is not speech, and has lasted or has sounded since the start.

    The stream's first block ended at `start_s`.
    """
    is_speech = track.speech >= 0.5
    if (time_s - track.detected_s > ACTIVE_S) | is_speech:
        track.onset_s = time_s
    has_lasted = track.detected_s - track.onset_s >= STEADY_S
    track.has_lasted = (track.has_lasted | has_lasted) & (not is_speech)
    track.steady = track.has_lasted | (track.onset_s <= start_s + ACTIVE_S) & (not is_speech)


@helper
def report(track: Record, chart: Chart, time_s: float, lag_s: float, out: Floats) -> None:
    """Write a `Track`'s fields from `azimuth_deg` to `steady`, without the range.

    A detection belongs to its block's middle, `lag_s` before the time that is reported.
    """
    flat = math.cos(track.elevation)
    ahead = track.azimuth + speed(track) * lag_s / max(flat, 0.2)
    u = flat * math.cos(ahead), flat * math.sin(ahead), math.sin(track.elevation)
    if chart.rank == LINE:
        u = mix(u[0], chart.first, abs(u[1]), chart.second)
    elif chart.rank == PLANE:
        u = mix(1.0, u, -min(0.0, dot(u, chart.normal)), chart.normal)
    out[0], out[1], _ = angles_deg(chart, u)
    std = math.sqrt(imm.variance(track.east) + track.bias * track.bias)
    out[2], out[3] = min(math.degrees(std) / flat, 180.0), time_s <= track.active_s
    out[4], out[5] = track.speech, track.frequency_hz
    out[6], out[7] = 10 * math.log10(track.power + 1e-300), track.steady
