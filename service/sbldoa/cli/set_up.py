"""Commands that help to set up: `check`, `devices`, `arrays` and `simulate`."""

import contextlib
import json
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbldoa.cli import options as o
from sbldoa.cli import output
from sbldoa.cli.options import option
from sbldoa.errors import InputError

if TYPE_CHECKING:
    from sbldoa.acquisition.simulator import Emitter


def check(
    recording: Annotated[str | None, typer.Argument(help="The same as --file.")] = None,
    array: o.ArrayName = None,
    device: o.Device = None,
    file: o.File = None,
    azimuth: Annotated[
        float | None, option("Where the sound is known to be.", metavar="DEG")
    ] = None,
    seconds: Annotated[float, option("How long to listen.", min=1, max=30)] = 5.0,
    channels: o.Channels = None,
    rotate: o.Rotate = 0.0,
    mirror: o.Mirror = False,
    facing: o.Facing = None,
    format: o.Format = None,
    rate: o.Rate = None,
    input_channels: o.InputChannels = None,
) -> None:
    """Listen for a few seconds and say what is wrong. The exit status is 1 if anything is."""
    import numpy as np

    from sbldoa.pipeline.plan import Plan
    from sbldoa.pipeline.settings import Settings
    from sbldoa.recording import check as checking

    geometry = o.load_array(array, channels, rotate, mirror, facing) if array else None
    source = o.open_input(geometry, device, file or recording, format, rate, input_channels)
    output.warn(Plan(geometry, source.sample_rate, Settings()).warnings if geometry else [])
    if device is not None:
        print(f"Listening for {seconds:g} s: talk or play noise from one place.", file=sys.stderr)
    pieces, left = (
        [np.empty((0, source.n_channels), np.float32)],
        round(seconds * source.sample_rate),
    )
    with contextlib.closing(source.chunks(threading.Event())) as chunks:
        for chunk in chunks:
            if chunk.problem:
                raise InputError(f"{chunk.problem} Plug it in again.")
            pieces.append(chunk.samples[:left].astype(np.float32))
            if (left := left - len(chunk.samples)) <= 0:
                break
    report = checking.check(np.concatenate(pieces), source.sample_rate, geometry, azimuth)
    output.warn(source.warnings)
    rows = [
        [channel, "yes" if channel in report.microphones else "no", f"{level:.0f} dB", verdict]
        for channel, (level, verdict) in enumerate(
            zip(report.levels_db, report.verdicts, strict=True)
        )
    ]
    output.show(output.table(["Channel", "In use", "Level", "State"], rows))
    print("", *(report.problems or ["No fault was found."]), *report.notes, sep="\n")
    raise typer.Exit(1 if report.problems else 0)


def devices(as_json: o.Json = False) -> None:
    """List the sound cards that can record."""
    from sbldoa.acquisition import portaudio

    found = portaudio.inputs()
    if as_json:
        print(json.dumps(found))
    elif found:
        rows = [[d["index"], d["name"], d["channels"], d["sample_rate"]] for d in found]
        output.show(output.table(["Index", "Name", "Channels", "Rate, Hz"], rows))
    else:
        print("No input device was found; plug one in, and close programs that hold it.")


def arrays(
    array: Annotated[str | None, typer.Argument(help="Print this one as an array file.")] = None,
    as_json: o.Json = False,
    channels: o.Channels = None,
    rotate: o.Rotate = 0.0,
    mirror: o.Mirror = False,
    facing: o.Facing = None,
) -> None:
    """List the presets, or print any array as JSON."""
    from sbldoa.geometry.presets import SHAPES, presets

    if array is not None:
        fields = o.load_array(array, channels, rotate, mirror, facing).to_dict()
        print("{\n" + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in fields.items()) + "\n}")
        if array in presets():
            print(presets()[array]["note"], file=sys.stderr)
    elif as_json:
        print(json.dumps(presets()))
    else:
        rows = [
            [
                name,
                p["title"],
                f"{len(a['channels'])} of {a['device_channels']}",
                f"{p['confidence']}: {p['source']}",
            ]
            for name, p in presets().items()
            for a in [p["array"]]
        ]
        output.show(output.table(["Preset", "Board", "Channels", "Confidence"], rows))
        print(f"\nShapes: {SHAPES}.\nNo preset is tested on a physical board: run `sbldoa check`.")


def simulate(
    recording: Annotated[Path, typer.Argument(help="The audio file to write.")] = Path("scene.wav"),
    array: o.ArrayName = None,
    source: Annotated[
        list[str] | None,
        option(
            "An azimuth, then any of elevation_deg, speed_deg_s, kind (speech or steady), "
            "level_db, start_s, stop_s, on_s and off_s; repeatable. By default three talkers.",
            metavar="60,KEY=VALUE",
        ),
    ] = None,
    seconds: Annotated[float, option("The length.", min=0.01)] = 10.0,
    rate: Annotated[int, option("The sample rate.", metavar="HZ")] = 16_000,
    snr_db: Annotated[float, option("A 0 dB source over the sensor noise.")] = 25.0,
    seed: Annotated[int, option("The same seed gives the same audio.")] = 0,
    force: Annotated[bool, option("Replace files that exist.", "--force")] = False,
) -> None:
    """Write a simulated recording, with its array and its truth beside it."""
    import soundfile

    from sbldoa.acquisition.simulator import DEMO_ARRAY, DEMO_SCENE, Simulator

    geometry = o.load_array(array or DEMO_ARRAY, None, 0.0, False, None)
    emitters = [_emitter(text) for text in source] if source else DEMO_SCENE
    scene = Simulator(geometry, emitters, rate, snr_db=snr_db, duration_s=seconds, seed=seed)
    paths = [
        recording,
        *(recording.parent / f"{recording.stem}.{kind}.json" for kind in ("array", "truth")),
    ]
    if not force and (existing := [path for path in paths if path.exists()]):
        raise InputError(f"{existing[0]} exists; choose another name, or replace it with --force.")
    times_s = [step / 10 for step in range(int(10 * seconds) + 1)]
    try:
        with soundfile.SoundFile(recording, "w", rate, scene.n_channels) as file:
            for chunk in scene.chunks(threading.Event()):
                file.write(chunk.samples.clip(-1, 1))
        paths[1].write_text(json.dumps(geometry.to_dict()) + "\n")
        paths[2].write_text(json.dumps([{"time_s": t, "sources": scene.truth(t)} for t in times_s]))
    except (OSError, TypeError, ValueError, soundfile.SoundFileError) as error:
        raise InputError(
            f"Cannot write {recording} ({error}); try a .wav in a folder that exists."
        ) from None
    print(f"Wrote {', '.join(map(str, paths))}.\nTry: sbldoa locate {paths[0]} --array {paths[1]}")


def _emitter(text: str) -> "Emitter":
    from sbldoa.acquisition.simulator import Emitter

    azimuth, *pairs = text.split(",")
    try:
        given = dict(pair.split("=") for pair in pairs)
        fields: dict[str, Any] = {k: v if k == "kind" else float(v) for k, v in given.items()}
        return Emitter(float(azimuth), **fields)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"Write --source like 60,speed_deg_s=10 (see --help), not {text!r}."
        ) from None
