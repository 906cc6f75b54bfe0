"""Commands that compute from files: `locate`, `estimate` and `figures`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sbldoa.cli import options as o
from sbldoa.cli import output
from sbldoa.cli.options import option
from sbldoa.errors import InputError

if TYPE_CHECKING:
    from sbldoa.estimation.results import Result
    from sbldoa.pipeline.frames import Frame

_AMBIGUITIES = {
    "cone": "A line cannot tell front from back, or up from down: each angle stands for a cone.",
    "mirror": "A flat array cannot tell its two sides apart: elevation assumes the side it faces.",
}


def locate(
    recording: Annotated[str, typer.Argument(help="An audio file, or - for standard input.")],
    array: o.ArrayName = None,
    sources: o.Sources = None,
    as_json: o.Json = False,
    frames: Annotated[bool, option("Print one frame a line, as JSON.", "--frames")] = False,
    plot: Annotated[Path | None, option("Draw the compass and waterfall to this file.")] = None,
    channels: o.Channels = None,
    rotate: o.Rotate = 0.0,
    mirror: o.Mirror = False,
    facing: o.Facing = None,
    format: o.Format = None,
    rate: o.Rate = None,
    input_channels: o.InputChannels = None,
    band_hz: o.Band = None,
    block_s: o.BlockS = None,
    sensitivity_db: o.SensitivityDb = None,
    hold_s: o.HoldS = None,
    ignore: o.Ignore = None,
) -> None:
    """List the sources in a recording, and when each sounded."""
    from sbldoa.pipeline.settings import Settings
    from sbldoa.plots.recording import RecordingPlot
    from sbldoa.recording.locate import locate_source

    if as_json and frames:
        raise InputError("--json and --frames both write to standard output; choose one.")
    geometry = o.load_array(array, channels, rotate, mirror, facing)
    settings = Settings(**o.settings(sources, band_hz, block_s, sensitivity_db, hold_s, ignore))
    source = o.open_file(geometry, recording, format, rate, input_channels)
    picture = RecordingPlot(geometry, output.printable(source.name)) if plot else None
    with output.progress_bar() as bar:
        task = bar.add_task("Locating", total=source.n_samples, visible=not frames)

        def on_frame(frame: "Frame") -> None:
            bar.update(task, completed=frame.time_s * source.sample_rate)
            if frames:
                print(json.dumps({"type": "frame"} | frame.to_dict()), flush=True)
            if picture is not None:
                picture.add(frame)

        result = locate_source(source, geometry, settings, on_frame)
    if frames:
        output.warn(result.warnings)
    else:
        _print(result, as_json, digits=1)
    if picture is not None and plot is not None:
        picture.save(result, plot)


def estimate(
    block: Annotated[Path, typer.Argument(help="Snapshots in a .npy, .npz or .mat file.")],
    array: o.ArrayName = None,
    wavelength_m: Annotated[
        str | None, option("One for each frequency.", metavar="A,B,...")
    ] = None,
    frequency_hz: Annotated[
        str | None, option("In place of wavelengths.", metavar="A,B,...")
    ] = None,
    sources: o.Sources = None,
    method: Annotated[str, option("sbl, cbf, mvdr, music, lasso or exhaustive.")] = "sbl",
    azimuth_range_deg: Annotated[str | None, option("Search only here.", metavar="FROM,TO")] = None,
    elevation_range_deg: Annotated[str | None, option("And here.", metavar="LOW,HIGH")] = None,
    grid_step_deg: Annotated[float | None, option("By default it fits the array.")] = None,
    variable: Annotated[str | None, option("Which one, in a file of several.")] = None,
    covariance: Annotated[bool, option("The file holds a covariance.", "--covariance")] = False,
    snapshots: Annotated[int | None, option("How many snapshots made the covariance.")] = None,
    as_json: o.Json = False,
    rotate: o.Rotate = 0.0,
    mirror: o.Mirror = False,
    facing: o.Facing = None,
) -> None:
    """Estimate directions from one narrowband block (radio, sonar)."""
    from sbldoa.recording.block import estimate_file

    result = estimate_file(
        block,
        o.load_array(array, None, rotate, mirror, facing),
        variable=variable,
        is_covariance=covariance,
        n_snapshots=snapshots,
        wavelength_m=o.numbers("--wavelength-m", wavelength_m),
        frequency_hz=o.numbers("--frequency-hz", frequency_hz),
        n_sources=sources,
        method=method,
        azimuth_range_deg=o.numbers("--azimuth-range-deg", azimuth_range_deg),
        elevation_range_deg=o.numbers("--elevation-range-deg", elevation_range_deg),
        grid_step_deg=grid_step_deg,
    )
    _print(result, as_json, digits=2)


def figures(
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path("figures"),
    runs: Annotated[int, option("Monte Carlo runs a point.", min=1)] = 100,
    seed: Annotated[int, option("Of the random blocks.", min=0)] = 0,
) -> None:
    """Redraw the paper's three figures, which takes a few minutes."""
    from sbldoa.plots import paper

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}; choose another.") from None
    with output.progress_bar() as bar:
        task = bar.add_task("Monte Carlo runs", total=runs * paper.STEPS_PER_RUN)
        numbers = paper.draw_all(folder, runs, seed, lambda: bar.advance(task))
    (folder / "figures.json").write_text(json.dumps(numbers, indent=1) + "\n")
    print(f"Wrote figure1.png, figure2.png, figure3.png and figures.json to {folder}.")


def _print(result: "Result", as_json: bool, digits: int) -> None:
    output.warn(result.warnings)
    if as_json:
        print(json.dumps(result.to_dict()))
    elif not result.sources:
        print("No source was found.")
    else:
        line, timed = result.ambiguity == "cone", result.duration_s is not None
        titles = ["Source", "Azimuth", "Std", "Broadside" if line else "Elevation", "Power"]
        rows = [
            [
                index,
                output.degrees(source.azimuth_deg, digits),
                output.degrees(source.std_deg, 2),
                output.degrees(source.broadside_deg if line else source.elevation_deg, digits),
                f"{source.power_db:.1f} dB",
                *[_spans(source.activity_s or [])] * timed,
            ]
            for index, source in enumerate(result.sources, 1)
        ]
        output.show(output.table(titles + ["Active, s"] * timed, rows))
        if result.ambiguity in _AMBIGUITIES:
            print(_AMBIGUITIES[result.ambiguity])


def _spans(activity_s: list[tuple[float, float]]) -> str:
    shown = ", ".join(f"{start:.1f}-{end:.1f}" for start, end in activity_s[:4])
    return shown + f" and {len(activity_s) - 4} more" * (len(activity_s) > 4)
