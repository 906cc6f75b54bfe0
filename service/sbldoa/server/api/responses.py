"""Response schemas, for the OpenAPI document. Tests validate real messages against them."""

from typing import Any, Literal

from pydantic import Field, create_model

from sbldoa import results
from sbldoa.aliases import Ambiguity
from sbldoa.fusion import reports
from sbldoa.pipeline import events
from sbldoa.server.api.access import Access
from sbldoa.server.schemas.base import Strict
from sbldoa.server.schemas.generated import fields_of
from sbldoa.server.schemas.queries import Choice
from sbldoa.server.schemas.requests import ArrayDescription, NewStream
from sbldoa.server.schemas.snapshots import Complex
from sbldoa.stream import frames

State = Literal["running", "no_input", "ended", "failed"]

_KIND = "What kind of message this is"
_DEFAULT_BAND = "The band that is used without band_hz; null if the array needs one"


class Truth(Strict):
    azimuth_deg: float = Field(description="Counter-clockwise from +x, in [0, 360)")
    elevation_deg: float | None = Field(description="Up from the x-y plane; null for a level line")
    active: bool = Field(description="Whether the simulated source is sounding")
    frequency_hz: float | None = Field(None, description="In a radio scene")


class Grid(Strict):
    """The direction of each value of a spectrum."""

    azimuth_deg: list[float] = Field(description="Counter-clockwise from +x")
    elevation_deg: list[float] | None = Field(description="Null for a level line")


class History(Strict):
    gamma: list[list[float]] = Field(description="(iterations, directions)")
    noise_variance: list[float] = Field(description="One for each iteration")
    change: list[float] = Field(description="Gamma's relative change, the paper's epsilon")


class Posterior(Strict):
    mean: Complex | None = Field(description="(sources, snapshots)")
    covariance: Complex = Field(description="(sources, sources)")


_TYPES: dict[str, Any] = {"Grid": Grid, "History": History, "Posterior": Posterior}


def _schema(declared: type, floats: Any = list[float], **options: Any) -> Any:
    """Return the schema of one of the library's dataclasses, for later ones to refer to."""
    summary = (declared.__doc__ or "").partition("\n")[0]
    fields = fields_of(declared, _TYPES | {"Floats": floats}, **options)
    name = declared.__name__
    _TYPES[name] = create_model(name, __base__=Strict, __doc__=summary, **fields)
    return _TYPES[name]


Source = _schema(results.Source, leave_out=["audio"], required=["elevation_std_deg"])
Track = _schema(frames.Track)
Result = _schema(results.Result, leave_out=["_rows"])
_Frame = _schema(frames.Frame, leave_out=["audio", "audio_start"])


class SeparatedSource(Source):  # type: ignore[misc, valid-type]
    audio: str = Field(description="A mono 16-bit WAV file in base64, aligned with the recording")


class Location(Result):  # type: ignore[misc, valid-type]
    array: ArrayDescription = Field(description="The array that was used, without its response")
    default_band_hz: tuple[float, float] | None = Field(description=_DEFAULT_BAND)
    facing: tuple[float, float, float] | None = Field(description="The side that is reported")


class Separation(Location):
    sources: list[SeparatedSource] = Field(description="Strongest first")
    rttm: str = Field(description="Who spoke when. A source's name there is source-ID.")


class CalibrationReport(Strict):
    misfit_before: float = Field(description="The unexplained share, on data that was not fitted")
    misfit_after: float = Field(description="The same with the calibrated array")
    fitted: list[str] = Field(description="The parameters that were estimated")
    undetermined: list[str] = Field(description="Those that the takes do not determine")


class Calibration(Strict):
    array: ArrayDescription = Field(description="The calibrated array; save it as an array file")
    report: CalibrationReport = Field(description="The mismatch before and after")


class Frame(_Frame):  # type: ignore[misc, valid-type]
    """WebSocket message: one block of audio."""

    type: Literal["frame"] = Field(description=_KIND)
    spectrum: list[float] | None = Field(description="Gamma on the stream's grid; null if declined")
    unix_time_s: float | None = Field(None, description="The clock time of the block's end")
    truth: list[Truth] | None = Field(None, description="In the simulated scene only")


class BeamformerMessage(Strict):
    """WebSocket message: the conventional beamformer's spectrum, over the last few blocks."""

    type: Literal["beamformer"] = Field(description=_KIND)
    time_s: float = Field(description="Stream time at the block's end")
    power_db: list[float] = Field(description="Relative to its peak, on the stream's grid")


class Status(Strict):
    state: State = Field(description="Directions are stale unless it is running")
    detail: str = Field(description="Why the stream is not running")
    replica: str | None = Field(description="The replica that computes the stream")
    frames: int = Field(description="Frames computed")
    dropped_blocks: int = Field(description="Blocks' worth of audio lost, rounded up for each gap")
    overflows: int = Field(description="Times that the sound card dropped audio")
    latency_ms: float | None = Field(description="From the latest block's last sample to its frame")
    listeners: int = Field(description="Listeners to the stream's audio, on any replica")
    can_listen: bool = Field(description="Whether its audio may leave the server")


class StatusMessage(Status):
    """WebSocket message: sent when the state changes, and every second."""

    type: Literal["status"] = Field(description=_KIND)


class Stream(NewStream, Status):
    sample_rate: int | None = Field(description="In Hz; null for a stream of snapshots")
    stated: list[str] = Field(
        description="Which of block_s, hold_s and remember_s were given. The others show their "
        "defaults, which are scaled for a slow signal."
    )
    source: str | None = Field(description="The server's own input; null if a client feeds it")
    ambiguity: Ambiguity = Field(description="What the array cannot tell apart")
    analysed_band_hz: tuple[float, float] = Field(description="The band that is in use")
    facing: tuple[float, float, float] | None = Field(description="The side that is reported")


class StreamMessage(Stream):
    """WebSocket message: sent first, and again when the stream's definition changes."""

    type: Literal["stream"] = Field(description=_KIND)
    grid: Grid = Field(description="That of the frames which follow")
    default_band_hz: tuple[float, float] | None = Field(description=_DEFAULT_BAND)


class Dropped(Strict):
    """WebSocket message: this subscriber was too slow for some frames."""

    type: Literal["dropped"] = Field(description=_KIND)
    frames: int = Field(description="Frames lost just now")
    total: int = Field(description="Frames lost on this connection")


class Listening(Choice):
    """WebSocket message: sent first to a listener, and after each choice."""

    type: Literal["listening"] = Field(description=_KIND)
    sample_rate: int = Field(description="In Hz; the stream's")
    sample_format: Literal["float32", "int16"] = Field(description="Little-endian, mono")


class Audio(Strict):
    """WebSocket message: describes the binary message that follows it."""

    type: Literal["audio"] = Field(description=_KIND)
    track: int | None = Field(description="The track's id; null for a beam or for silence")
    time_s: float = Field(description="The stream time of the first sample")
    start: int = Field(description="The index of the first sample in the stream")
    samples: int = Field(description="How many follow")
    lead_in: bool = Field(False, description="A new track's earlier sound, which overlaps its last")


class DroppedAudio(Strict):
    """WebSocket message: there is a gap before the audio that follows."""

    type: Literal["dropped"] = Field(description=_KIND)
    seconds: float = Field(description="Lost just now")
    total: float = Field(description="Seconds lost on this connection")


_Event = _schema(events.Event)


class Event(_Event):  # type: ignore[misc, valid-type]
    """One turn or sound. Its direction, power and speech are means over the time it was heard."""

    id: int = Field(description="Unique in its stream; later starts have higher ones")
    stream: str = Field(description="The stream's id")
    start: str = Field(description="In ISO 8601")
    end: str | None = Field(description="In ISO 8601; null while it lasts")


class Events(Strict):
    events: list[Event] = Field(description="By their start")
    next: int | None = Field(description="If there are more: the next page's `after`")
    warnings: list[str] = Field(description="Why some may be missing")


class EventMessage(Strict):
    """WebSocket message: an event has started or ended. MQTT and the webhook carry the same."""

    type: Literal["start", "end"] = Field(description=_KIND)
    event: Event = Field(description="As it stands")


Bearing = _schema(reports.Bearing)
ArrayReport = _schema(reports.ArrayReport)
Position = _schema(reports.Position, floats=list[float] | list[list[float]])
_SiteFrame = _schema(reports.SiteFrame)


class TruePosition(Strict):
    position_m: list[float] = Field(description="[x, y, z] in the site's axes")
    active: bool = Field(description="Whether the simulated source is sounding")


class PositionsMessage(_SiteFrame):  # type: ignore[misc, valid-type]
    """WebSocket message: where the site's sources are."""

    type: Literal["positions"] = Field(description=_KIND)
    truth: list[TruePosition] | None = Field(None, description="In the simulated site only")


class Compiling(Strict):
    detail: str = Field(description="What is being compiled, and how far that is")
    share: float = Field(description="An estimate of how much of it is done, from 0 to 1")


class Server(Strict):
    version: str = Field(description="The release of sbldoa")
    access: Access = Field(description="What the caller's token allows")
    can_listen: bool = Field(description="Whether the caller may listen to live audio")
    has_site: bool = Field(description="Whether /v1/site and /v1/positions answer")
    needs_token: bool = Field(description="Whether callers must have a token")
    max_upload_mb: int = Field(description="The largest upload; 0 if it takes none")
    compiling: Compiling | None = Field(None, description="At a first start or a first use")


class Problem(Strict):
    detail: str = Field(description="The cause and the remedy")


class Readiness(Strict):
    status: Literal["ready", "degraded", "starting", "input_lost"] = Field(
        description="The first two come with 200, and the others with 503"
    )
    problems: list[str] = Field(description="Sentences for the operator")


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem} for status in (*statuses, 422)}
