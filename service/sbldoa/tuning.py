"""Every hand-set number of the audio estimator and the tracker, with its unit and its reason.

Times are those of speech, and stretch with a plan's `time_scale`. Distances between directions are
in what the array senses (see `kernels/chart.py`), which is radians at broadside. The scoring
network has been fitted to the first three groups: fit it again after changing one.
"""

from math import radians

# Weighting the time-frequency points. Rates are for each STFT frame.
POWER_SMOOTHING = 0.2  # The noise floor follows the smoothed power, not its dips.
FLOOR_RISE = 1.01  # 2.7 dB a second, so that a sentence does not lift it; it falls at once.
ENVELOPE_DECAY = 0.8  # 60 dB a second: slower than most rooms, so that echoes stay under it.
HALF_HEIGHT = 8.0  # Power over the floor that earns half the weight.
ONSET_RISE = 1.5  # Power over the envelope at which a point starts to count as an onset.
STEADY_WEIGHT = 0.01  # Of an onset's: what sound over the floor keeps, so that a fan is found.
BASE_WEIGHT = 0.001  # What every point keeps, for a source that is the floor.
UNMUTED = 1e7  # This power over the floor in a quarter of the bins starts the floor again.
LEAKAGE, LEAKAGE_FALL = 3e-3, 0.45  # The Hann window's power two bins away, and its fall a bin.

# SBL. Powers are shares of a point's.
MOST_FITTED_SENSORS = 16  # SBL's cost grows with the cube; further microphones only vote.
ADMITTED, MOST_ACTIVE = 4, 20  # Directions that one scan may add, and that iterate at once.
EXTINCT = 1e-3  # Of the highest gamma: a direction below this stops iterating.
PARTIAL = 0.25  # What a source in few bands keeps of their demand, against those it is not in.
LIVELY_WEIGHT = 0.015  # A band with less mean weight counts only as far as it is coherent.
WHITE_SHARE = 0.1  # Added to the diffuse field, so that whitening forgives unequal microphones.
CHANCE = 0.05  # The share of diffuse sound's points that vote for any one direction.
POOLED = 0.7  # Of gamma's blur: how far one peak reaches. A tone's is wide.

# Probes.
MOST_PROBES, SPARE_PROBES = 10, 3  # In all, and beyond the sources that the array can resolve.
PROBE_SPACING = radians(7.5)  # Nearer probes stand for one source, and become one.
FLATTENING = 0.3  # Elevation counts this much in a distance: rooms and small arrays blur it.
PROBE_WANDER = radians(5.5)  # In a second, as a random walk: enough to keep up with a walker.
PROBE_MEMORY_S, LEAST_WORTH = 10.0, 0.03  # How fast a probe's worth fades, and where it ends.
LEAST_POWER = 0.01  # A product cannot revive a zero, so each probe starts a block with this.
MISMATCH = 0.03  # No point matches a direction better than this, in sharing it among probes.
CUE_MEMORY = 0.85  # What a block leaves of the echo test's and the bands' running sums.
CONE_RAD = radians(14)  # On a head, directions this near in their angle to the side are rivals.
FAINTEST = -1.5  # Log-odds under which a block says nothing of where a source is.

# Error bars, and free field.
BIAS_SHARE = 0.77  # Of the network's bias, whose heavy tails would cover too much.
ECHOING = 0.02  # The diffuse share of the sound from which a fit counts as one in a room.
IDLE_SHARE = 0.05  # Of the best probe's log-likelihood gain: what its misfit may lend another.
PERSISTENT = 0.6  # Noise seldom makes the bands pull this much as they did before.

# The device's own playback.
PLAYBACK_FRAMES = (
    8  # STFT frames of its echo that are cancelled: 128 ms, after which it is diffuse.
)
PLAYBACK_MEMORY_S = 4.0  # Long enough to average a talker out, short enough for a robot that moves.
PLAYBACK_MATCH = 0.85  # Of the best probe's match with the echo: from here a probe is its rest.
PLAYBACK_LEFT = 0.15  # A point with less left than this share of its echo may be echo alone.

# Tracks. Log-odds are natural logarithms.
CONFIRMED = 2.5  # The log-odds of existence that make a track.
REPEATED = 1.0  # Added for each sighting: its odds are against one block, a track needs any.
FAMILIAR = 2.0  # Added to those at a place where a track has been before.
WAKE = 12.0  # Taken off them beside a source that walks.
DOUBT_PER_S = 6.0  # What a second without a sighting takes off them.
ACTIVE_S = 0.3  # A track stays active this long after it was heard, which bridges syllables.
SAME_PLACE_RAD = radians(8)  # Nearer sightings are one source's; a track that goes further, walks.
NEAR_RAD = radians(25)  # No gate is wider, and within this two sources disturb each other.
UNLIKELY = 3.0  # What it costs to give a sighting to a candidate or a silent track.
ELEVATION_GATE_RAD = radians(55)  # Wide, so that a floor's or ceiling's echo joins its source.
PACE_RAD_S = radians(30)  # The deviation of the speed with which a source may set off.
AGILITY_PER_S = 0.54  # Of the pace's square: the variance that a second adds to a moving speed.
SETTING_OFF_PER_S, STOPPING_PER_S = 0.02, 0.15  # How often a source starts and stops moving.
BORN_MOVING = 0.7  # The probability that a new source is on the move.
MAY_WALK = 0.1  # From this probability of moving, a track counts as a walker's.
RESTLESS_PER_S, ROAMING_S = 2.0, 30.0  # How often one that has walked starts, and for how long.
AVERAGED = 15  # The sightings that a still source's direction rests on, since it may creep.
PASSING_RAD_S = radians(10)  # The least relative speed of a crossing.
CROSSING_RAD = radians(13)  # Two passing sources this near give one sighting, between them.
TOGETHER_S = 2.5  # The longest crossing: two tracks are one after it, and a course lapses.
COURSE_PER_S = 0.7  # How fast a course follows its track: too slowly for a crossing to bend it.
BY_COURSE = 0.7  # Of the distance from a silent track's course, against that from its last place.

# `locate`.
PAUSE_S = 0.7  # A shorter silence does not split a time of activity.
SURE = 1.5  # Only a sighting's log-odds above this count towards listing its source.
LISTED = 6.0  # The sum of those that makes a track a source.
CLEAR = 0.55  # That sum over all its log-odds, from which a track is a source however brief.
SHADOW = 0.2  # With less of a neighbour's sum, a track is its echo.
LOUD, PLAUSIBLE = 0.35, 0.02  # This share of the most energy, at these mean odds, is listed anyway.
WALK_RAD = radians(16)  # A track that ranges further than this has moved; echoes wander less.
