"""A source that goes round the array too fast for its gate, told from a change of talker.

Both begin alike: a source falls silent, and a new track starts nearby. Speech is detected about
once a syllable, and each syllable stands still for two blocks. So the new track waits for the next
syllable, which is either at its place or further on in the same direction.
"""

from __future__ import annotations

import math

from sbldoa.jit.compiler import helper
from sbldoa.jit.records import Record, Records
from sbldoa.tracking import imm, state
from sbldoa.tracking.state import ACTIVE_S, CONFIRMED

MAX_GAP_S = 0.6  # The longest pause within a turn, and the longest that a new track waits.
_MAX_FIRST_GAP_S = 1.0  # The longest between the source's last detection and the new track.
_MAX_SPEED_RAD_S = math.radians(160)
_MAX_STEP_RAD = math.radians(75)  # From the source's last place to the new track.
_SYLLABLE_S = 0.2
_BLEND_S = 0.3  # For this long, a new talker's detections may be drawn towards the last one.
_STAYED_RAD = math.radians(5)  # A smaller step is scatter.
_MOVED_RAD = math.radians(15)  # A new track that has gone on this far is the same source.


@helper
def find_origin(table: Records, new: Record, elapsed_s: float) -> None:
    """Note the nearest source, in speed, that may just have come to a new track's place."""
    least = _MAX_SPEED_RAD_S
    for row in range(len(table)):
        other, silence_s = table[row], new.born_s - table[row].detected_s
        if (other.status == CONFIRMED) & (other.id > 0) & (silence_s < _MAX_FIRST_GAP_S):
            # Its reverberation stays behind, and gives doubtful detections for a while.
            away_s = min(new.born_s - other.sure_s, silence_s + ACTIVE_S) + elapsed_s
            step = state.distance(other, new)
            if (step < _MAX_STEP_RAD) & (step < least * away_s):
                least, new.turn.origin = step / away_s, other.id
                east, _ = state.offset(other, new.azimuth, new.elevation)
                new.turn.sign = math.copysign(1.0, east)
    new.turn.travel, new.turn.stepped_s = 0.0, new.born_s
    if new.turn.origin:
        imm.assume_still(new.east)


@helper
def may_be_from(owner: Record, new: Record) -> bool:
    """Whether the source may have come to the new track, and has not been detected since."""
    return bool((owner.id > 0) & (new.turn.origin == owner.id) & (owner.sure_s <= new.born_s))


@helper
def has_come_from(owner: Record, new: Record) -> bool:
    return bool(may_be_from(owner, new) & (new.turn.has_moved > 0))


@helper
def is_undecided(track: Record, time_s: float) -> bool:
    is_open = (track.turn.origin > 0) & (track.turn.has_moved == 0)
    return bool(is_open & (time_s - track.turn.stepped_s < MAX_GAP_S))


@helper
def gate(track: Record, east: float, time_s: float) -> float:
    """Return how far the source can have gone on towards `east`, if it is turning."""
    reach = track.resolution_rad + _MAX_SPEED_RAD_S * (time_s - track.turn.stepped_s)
    return float(reach * (is_undecided(track, time_s) & (east * track.turn.sign > 0)))


@helper
def correct(track: Record, detection: Record, time_s: float) -> None:
    """Update an undecided track, and decide if the detection allows it."""
    azimuth, elevation, variance, _ = state.measurement(detection)
    east, _ = state.offset(track, azimuth, elevation)
    turn, step, age_s = track.turn, east * track.turn.sign, time_s - track.born_s
    if step < _STAYED_RAD:
        state.correct(track, detection)
        # A small step onwards may be the end of a long syllable, so it decides nothing yet.
        wait_s = _SYLLABLE_S * (1 + (step > _STAYED_RAD / 2))
        if (time_s - turn.stepped_s > wait_s) & (detection.log_odds > 0):
            turn.origin = 0
    elif detection.log_odds > 0:
        track.azimuth, turn.travel, turn.stepped_s = azimuth, turn.travel + step, time_s
        # A blend of two talkers settles in small steps, and soon.
        beyond_blend = step * (age_s > _SYLLABLE_S) if age_s < _BLEND_S else turn.travel
        turn.has_moved = beyond_blend > _MOVED_RAD
        imm.start(track.east, variance, 1.0)
        if turn.has_moved:
            imm.assume_moving(track.east, turn.sign * turn.travel / age_s)
        else:
            imm.assume_still(track.east)
