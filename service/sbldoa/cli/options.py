"""Options that several commands share, and what they are turned into."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbldoa.errors import InputError

if TYPE_CHECKING:
    from sbldoa.acquisition.device import DeviceSource
    from sbldoa.acquisition.file import FileSource
    from sbldoa.acquisition.pcm import RawSource
    from sbldoa.acquisition.source import AudioSource
    from sbldoa.geometry.array import Array


def option(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, **more)


ArrayName = Annotated[
    str | None,
    option("A preset, a shape such as ring:8:0.05, or a JSON, CSV, ODAS .cfg or Acoular XML file."),
]
Channels = Annotated[str | None, option("Each microphone's channel, from 0.", metavar="1,2,3,4")]
Rotate = Annotated[float, option("Turn the array; every azimuth grows by this.", metavar="DEG")]
Mirror = Annotated[bool, option("Negate every x, before any rotation.", "--mirror")]
Facing = Annotated[str | None, option("The side that a line or plane reports.", metavar="0,0,-1")]

Device = Annotated[str | None, option("A sound card, by index or part of its name.")]
File = Annotated[str | None, option("An audio file, or - for standard input.", metavar="PATH")]
Format = Annotated[
    str | None, option("The file is headerless PCM: float32, int8, int16, int24 or int32.")
]
Rate = Annotated[int | None, option("The sample rate of a card or headerless PCM.", metavar="HZ")]
InputChannels = Annotated[int | None, option("The number of channels in headerless PCM.")]

Sources = Annotated[int | None, option("The number of sources; by default it is found.")]
Band = Annotated[str | None, option("The band; by default it fits the array.", metavar="LOW,HIGH")]
BlockS = Annotated[float | None, option("Seconds of audio in one frame.  [default: 0.128]")]
SensitivityDb = Annotated[float | None, option("Above 0 admits fainter sources.  [default: 0]")]
HoldS = Annotated[float | None, option("Seconds that a track outlives its sound.  [default: 2]")]
Ignore = Annotated[
    list[str] | None, option("An azimuth sector never to report; repeatable.", metavar="FROM,TO")
]
Json = Annotated[bool, option("Print JSON.", "--json")]


def numbers(flag: str, text: str | None, kind: type = float) -> Any:
    """Return a comma-separated option as a list, or None if it is not given."""
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}.") from None


def load_array(
    name: str | None, channels: str | None, rotate: float, mirror: bool, facing: str | None
) -> "Array":
    from sbldoa.geometry.array import Array

    if name is None:
        raise InputError(
            "Give --array: a preset that `sbldoa arrays` lists, or a file of positions."
        )
    array = Array.load(name)
    if channels is not None:
        array = array.replace(channels=numbers("--channels", channels, int))
    array = array.mirrored() if mirror else array
    array = array.rotated(rotate) if rotate else array
    return array if facing is None else array.replace(facing=numbers("--facing", facing))


def settings(
    sources: int | None,
    band_hz: str | None,
    block_s: float | None,
    sensitivity_db: float | None,
    hold_s: float | None,
    ignore: list[str] | None,
) -> dict[str, Any]:
    """Return the settings that were given, checked."""
    from sbldoa.pipeline.settings import Settings

    given: dict[str, Any] = {
        "n_sources": sources,
        "band_hz": numbers("--band-hz", band_hz),
        "block_s": block_s,
        "sensitivity_db": sensitivity_db,
        "hold_s": hold_s,
        "ignore_sectors_deg": [numbers("--ignore", span) for span in ignore] if ignore else None,
    }
    given = {name: value for name, value in given.items() if value is not None}
    Settings(**given)
    return given


def open_file(
    array: "Array | None",
    file: str,
    sample_format: str | None,
    rate: int | None,
    n_channels: int | None,
    loop: bool = False,
) -> "FileSource | RawSource":
    from sbldoa.acquisition.file import FileSource
    from sbldoa.acquisition.pcm import RawSource

    if sample_format is not None:
        rate = rate or (array.sample_rate if array else None)
        n_channels = n_channels or (array.device_channels if array else None)
        if not rate or not n_channels:
            raise InputError(
                f"Headerless PCM needs {'--input-channels' if rate else '--rate'} too."
            )
        return RawSource(file, sample_format, rate, n_channels, loop)
    if file == "-":
        raise InputError("Standard input must be headerless PCM; give --format, such as int16.")
    source = FileSource(file, loop=loop)
    if rate not in (None, source.sample_rate):
        raise InputError(
            f"{source.name} has {source.sample_rate} Hz and --rate says {rate}; drop --rate."
        )
    return source


def open_input(
    array: "Array | None",
    device: str | None,
    file: str | None,
    sample_format: str | None,
    rate: int | None,
    n_channels: int | None,
    loop: bool = False,
) -> "DeviceSource | FileSource | RawSource":
    from sbldoa.acquisition.device import DeviceSource

    if (device is None) == (file is None):
        raise InputError("Give either --device or --file, and not both.")
    if device is None:
        return open_file(array, file or "", sample_format, rate, n_channels, loop)
    needed = n_channels or (array.device_channels if array else 2)
    return DeviceSource(device, needed, rate or (array.sample_rate if array else None))


def paced(source: "DeviceSource | FileSource | RawSource") -> "AudioSource":
    """A card keeps its own pace. A pipe may too, so it is only kept from racing."""
    from sbldoa.acquisition.device import DeviceSource
    from sbldoa.acquisition.source import Paced

    if isinstance(source, DeviceSource):
        return source
    return Paced(source, 1.01 if getattr(source, "is_pipe", False) else 1.0)
