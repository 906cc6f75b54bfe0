"""The stage that says which track has the floor. Frames and listening both follow it."""

from __future__ import annotations

import math
from collections import deque

from sbldoa.dataclass_tools import replaced
from sbldoa.results import Source
from sbldoa.stream.frames import Frame, Track
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Spectra

# Times are at the time scale of speech.
_CLEAR_SPEECH = 0.85  # From here, one block is taken for the start of a turn.
_LIKELY_SPEECH = 0.7  # From here, one that is louder than all before it, as no cough's end is.
_WINDOW_S = 0.6  # Any other sound must last this long, which a cough and its echo do not.
_LASTING_SHARE = 0.7  # Of the window's blocks, in which it must be heard.
_MARGIN_DB = 6.0  # How much louder than the speaker it must be.
_FADED_DB = 4.0  # Below its peak by this much it is dying away, as a long cough is by then.
_PAUSE_S = 0.25  # A speaker who is not heard for this long is silent, and not just masked.
_CONVERSATION_S = 10.0  # For this long after speech, no other sound gets the floor.


class SpeakerSelector:
    """Fills `Frame.speaker`, from the level and the speech score of each track's sources.

    Clear speech in the speaker's silence gets the floor at once, so that a listener loses no
    syllable. Anything else must outlast a cough, also if it scores as speech, as many coughs do.
    """

    def __init__(self, plan: StreamPlan) -> None:
        self._speaker: int | None = None
        self._heard_s = self._speech_s = -math.inf  # When the speaker, and its speech, last were.
        self._window: deque[dict[int, float]] = deque()  # Each block's levels in dB, by track id.
        self.configure(plan)

    def configure(self, plan: StreamPlan) -> None:
        self._time_scale = plan.time_scale
        self._n_blocks = max(1, round(_WINDOW_S * plan.time_scale / plan.block_s))
        self._window = deque(self._window, self._n_blocks)

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        if not frame.tracks:
            self._speaker = None
            self._window.append({})
            return frame
        now_s, tracks = frame.time_s / self._time_scale, {t.id: t for t in frame.tracks}
        heard = {s.id: s for s in frame.sources if s.id is not None and s.id in tracks}
        self._window.append({key: source.power_db for key, source in heard.items()})
        speaker = tracks.get(self._speaker or 0)
        for key, source in heard.items():  # Strongest first.
            if key != self._speaker and self._takes_over(tracks[key], source, speaker, now_s):
                speaker = tracks[key]
                break
        self._speaker = None if speaker is None else speaker.id
        if speaker is not None and speaker.id in heard:
            self._heard_s = now_s
            self._speech_s = now_s if _is_speech(speaker) else self._speech_s
        return frame if speaker is None else replaced(frame, speaker=speaker.id)

    def _takes_over(
        self, track: Track, source: Source, speaker: Track | None, now_s: float
    ) -> bool:
        in_conversation = now_s - self._speech_s < _CONVERSATION_S
        is_clear = source.speech is None or source.speech >= _CLEAR_SPEECH
        if not _is_speech(track) and (in_conversation or (speaker and _is_speech(speaker))):
            return False
        if speaker is None or (_is_speech(track) and not _is_speech(speaker)):
            return is_clear or not in_conversation or self._lasts(track)
        if speaker.id not in self._window[-1]:
            if now_s - self._heard_s >= _PAUSE_S:
                is_clear |= (source.speech or 0) >= _LIKELY_SPEECH and self._swells(track)
                return is_clear or not in_conversation or self._lasts(track)
            if is_clear and self._follows_on(track, speaker):
                return True
        return self._is_louder(track, speaker) and self._lasts(track) and not self._fades(track)

    def _follows_on(self, track: Track, other: Track) -> bool:
        """One turn follows another with no pause: the one rises, or the other has died away.

        A cough is loudest at once, and masks a speaker at full level.
        """
        window: list[dict[int, float]] = [{}, {}, *self._window]
        *earlier, before, now = window
        last_db = before.get(other.id, math.inf)
        peak_db = max(levels.get(other.id, -math.inf) for levels in earlier)
        rises = before.get(track.id, math.inf) < min(now[track.id], last_db)
        return rises or last_db < peak_db - _FADED_DB

    def _swells(self, track: Track) -> bool:
        *earlier, now = (levels[track.id] for levels in self._window if track.id in levels)
        return len(earlier) >= 2 and now > max(earlier)

    def _lasts(self, track: Track) -> bool:
        n_heard = sum(track.id in levels for levels in self._window)
        return track.id in self._window[0] and n_heard >= _LASTING_SHARE * self._n_blocks

    def _fades(self, track: Track) -> bool:
        peak_db = max(levels.get(track.id, -math.inf) for levels in self._window)
        return self._window[-1][track.id] < peak_db - _FADED_DB

    def _is_louder(self, track: Track, other: Track) -> bool:
        """Compare in most blocks, not on average, so that one bang decides nothing."""
        n_louder = 0
        for levels in self._window:
            n_louder += (
                levels.get(track.id, -math.inf) > levels.get(other.id, -math.inf) + _MARGIN_DB
            )
        return 2 * n_louder > self._n_blocks


def _is_speech(track: Track) -> bool:
    """A medium without speech scores treats all its tracks alike."""
    return track.speech is None or track.speech >= 0.5
