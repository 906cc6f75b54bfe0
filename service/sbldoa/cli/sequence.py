"""`sbldoa estimate --sequence`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sbldoa.cli import output
from sbldoa.cli.results import print_result
from sbldoa.errors import InputError

if TYPE_CHECKING:
    from sbldoa.geometry.array import Array


def follow_sequence(
    path: Path,
    variable: str | None,
    array: "Array",
    options: dict[str, Any],
    *,
    as_json: bool,
    frames: bool,
    plot: Path | None,
) -> None:
    """Print the tracks of a file's blocks, or their frames. `options` are the localizer's."""
    import numpy as np

    from sbldoa.narrowband.arguments import wavelengths_of
    from sbldoa.offline.plots.bearing_time import BearingTimePlot
    from sbldoa.offline.sequence import SequenceSummary, read_sequence
    from sbldoa.pipeline.snapshot_localizer import SnapshotLocalizer
    from sbldoa.results import Result

    if as_json and frames:
        raise InputError("--json and --frames both write to standard output; choose one.")
    localizer = SnapshotLocalizer(array, **options)
    wavelengths_m = wavelengths_of(array, options["wavelength_m"], options["frequency_hz"])
    blocks = read_sequence(path, variable, array, len(wavelengths_m))
    picture = BearingTimePlot(array, localizer.grid, wavelengths_m, len(blocks)) if plot else None
    summary, spectrum = SequenceSummary(array, options["block_s"]), np.zeros(len(localizer.grid))
    with output.progress_bar() as bar:
        task = bar.add_task("Tracking", total=len(blocks), visible=not frames)
        for index, block in enumerate(blocks):
            try:
                frame = localizer.process(block)
            except InputError as error:
                raise InputError(f"Block {index} of {path.name}: {error}") from None
            summary.add(frame)
            spectrum += frame.spectrum / len(blocks)
            if frames:
                print(json.dumps({"type": "frame"} | frame.to_dict()), flush=True)
            if picture is not None:
                picture.add(block, frame)
            bar.advance(task)
    warnings, duration_s = list(summary.warnings), len(blocks) * options["block_s"]
    if frames:
        output.warn(warnings)
    else:
        found = summary.sources(), spectrum, array.ambiguity, warnings, localizer.grid
        print_result(Result(*found, duration_s), as_json, digits=2)
    if picture is not None and plot is not None:
        picture.save(output.printable(path.name), plot)
