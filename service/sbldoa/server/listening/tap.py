"""Takes separated audio from a running pipeline, while it is requested."""

from sbldoa.outputs.messages import AudioBlock
from sbldoa.pipeline.pipeline import Pipeline
from sbldoa.separation.separator import Separator
from sbldoa.server.listening.group import SeparationRequest
from sbldoa.server.listening.lead_in import LeadIn
from sbldoa.stream.frames import Frame


class Tap:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._separator: Separator | None = None
        self._lead_in: LeadIn | None = None

    def apply(self, separation: SeparationRequest | None) -> None:
        """Add, update or remove the pipeline's stages. Call it between blocks."""
        stages = self._pipeline.stages
        if self._lead_in is not None and not (separation and separation.lead_in):
            stages.remove(self._lead_in)
            self._lead_in = None
        if separation is None:
            if self._separator is not None:
                stages.remove(self._separator)
            self._separator = None
            return
        if self._separator is None:
            self._separator = Separator(self._pipeline.plan)
            stages.append(self._separator)
        if self._lead_in is None and separation.lead_in:
            self._lead_in = LeadIn(self._pipeline.plan)
            stages.append(self._lead_in)
        self._separator.beams = dict(separation.beams)
        self._separator.keeps_linear = separation.unmasked

    def audio(self, frame: Frame) -> AudioBlock | None:
        """Return the latest block's audio, if any."""
        if self._separator is None or not (pieces := self._separator.pieces).n_samples:
            return None
        return AudioBlock(
            round(self._pipeline.plan.sample_rate),
            pieces.start,
            pieces.n_samples,
            frame.speaker,
            pieces.tracks,
            {str(key): signal for key, signal in pieces.beams.items()},
            pieces.linear,
            _track_of_each_zone(frame),
            lead_in=None if self._lead_in is None else self._lead_in.audio,
        )


def _track_of_each_zone(frame: Frame) -> dict[str, int]:
    """A zone plays the speaker if it is there, or else its loudest track, active ones first."""
    rising = sorted(frame.tracks, key=lambda t: (t.id == frame.speaker, t.active, t.power_db or 0))
    return {track.zone: track.id for track in rising if track.zone is not None}
