"""`sbldoa check`."""

from typing import TYPE_CHECKING, Annotated

import typer

from sbldoa.cli import output
from sbldoa.cli.options import option
from sbldoa.cli.options.array import ArrayOptions
from sbldoa.cli.options.input import InputOptions, own_array
from sbldoa.cli.options.takes import TakeOptions, await_take, prompt, recorded, take_name
from sbldoa.errors import InputError, count, number

if TYPE_CHECKING:
    from sbldoa.diagnostics.check.remedies import Placing
    from sbldoa.diagnostics.check.report import Report
    from sbldoa.geometry.array import Array
    from sbldoa.inputs.source import AudioSource

_LIVE_S, _FILE_S = 5.0, 30.0


def check(
    recording: Annotated[
        list[str] | None,
        typer.Argument(
            help="A recording, one file for each microphone, or a snapshot block. With several "
            "--azimuth, one file for each."
        ),
    ] = None,
    azimuth: Annotated[
        list[float] | None,
        option("Where the sound is known to be. Repeat it for more takes.", metavar="DEG"),
    ] = None,
    seconds: Annotated[
        float | None,
        option(f"How long to listen.  [default: {_LIVE_S:g}, or {_FILE_S:g} of a file]", min=1),
    ] = None,
    *,
    array: ArrayOptions,
    inputs: InputOptions,
    takes: TakeOptions,
) -> None:
    """Listen for a few seconds and say what is wrong. The exit status is 1 if anything is."""
    from sbldoa.diagnostics.calibration.takes import Snapshots, read_take
    from sbldoa.diagnostics.check.blocks import check_blocks
    from sbldoa.diagnostics.check.remedies import Placing
    from sbldoa.inputs.block_file import is_block_file

    known_deg = [number("--azimuth", each) for each in azimuth or ()]
    files = [inputs.file] if inputs.file else recording
    given = Placing((), array.mirror, array.rotate)
    if files and len(known_deg) > 1 and len(files) != len(known_deg):
        raise InputError(
            f"There are {count(len(known_deg), 'azimuth')} for {count(len(files), 'file')}; give "
            "one file for each --azimuth."
        )
    if files and (takes.are_blocks or is_block_file(files[0])):
        geometry, stated = array.chosen(), takes.conditions()
        read = [read_take(file, file, geometry, stated) for file in files[: len(known_deg) or 1]]
        if len(blocks := [each for each in read if isinstance(each, Snapshots)]) < len(read):
            raise InputError("The takes mix audio and snapshots; check one kind at a time.")
        report = check_blocks(blocks, geometry, known_deg, given)
    else:
        own = own_array(files[0] if files else None)
        chosen = array.chosen(own) if array.array or own else None
        report = _check_input(chosen, inputs, recording, takes, seconds, known_deg, given)
    rows = [
        [channel, "yes" if channel in report.microphones else "no", f"{level:.0f} dB", state]
        for channel, (level, state) in enumerate(zip(report.levels_db, report.states, strict=True))
    ]
    output.show(output.table(["Channel", "In use", "Level", "State"], rows))
    verdict = "No fault was found." if report.is_conclusive else "No fault was found so far."
    print("", *(report.problems or [verdict]), *report.notes, sep="\n")
    raise typer.Exit(1 if report.problems else 0)


def _check_input(
    array: "Array | None",
    inputs: InputOptions,
    recording: list[str] | None,
    takes: TakeOptions,
    seconds: float | None,
    known_deg: list[float],
    given: "Placing",
) -> "Report":
    from sbldoa.diagnostics.calibration.takes import Snapshots, take_from_samples
    from sbldoa.diagnostics.check.blocks import check_blocks
    from sbldoa.diagnostics.check.check import check_takes

    captured, live = [], not (inputs.file or recording)
    for k in range(len(known_deg) or 1):
        if len(known_deg) > 1 and live and inputs.is_given:
            await_take(take_name(known_deg[k]), k + 1, len(known_deg))
        source = inputs.open(array, [recording[k]] if recording and known_deg[1:] else recording)
        length_s = seconds or (_LIVE_S if live else _FILE_S)
        time_scale = _time_scale(array, source, takes)
        length_s *= 1 if seconds else time_scale
        if inputs.device is not None:
            prompt(f"Listening for {length_s:g} s: talk or play noise from one place.")
        captured.append((source, recorded(source, length_s)))
        output.warn(source.warnings)
    if len({(s.sample_rate, s.n_channels, s.center_frequency_hz) for s, _ in captured}) > 1:
        raise InputError("The takes differ in their rate or their channels; record all alike.")
    stated = takes.conditions(source)
    if source.center_frequency_hz is None:
        audio = [chunks for _, chunks in captured]
        return check_takes(audio, source.sample_rate, array, known_deg, stated.band_hz, given)
    if array is None:
        raise InputError("Give --array: the antennas' positions.")
    read = [take_from_samples(chunks, each.name, array, stated) for each, chunks in captured]
    return check_blocks([b for b in read if isinstance(b, Snapshots)], array, known_deg, given)


def _time_scale(array: "Array | None", source: "AudioSource", takes: TakeOptions) -> float:
    """Return how much slower than speech the array's sound is, and show the plan's warnings."""
    from sbldoa.audio.plan import AudioPlan
    from sbldoa.stream.settings import Settings

    if array is None or source.center_frequency_hz is not None:
        return 1.0
    plan = AudioPlan(array, source.sample_rate, Settings(band_hz=takes.conditions().band_hz))
    output.warn(plan.warnings)
    return plan.time_scale
