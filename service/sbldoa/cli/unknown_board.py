"""`sbldoa calibrate` with no `--array`: records or reads the takes, and shows what was found."""

import json
import os
import shlex
from pathlib import Path

from sbldoa.cli import output
from sbldoa.cli.layout_drawing import drawing
from sbldoa.cli.options.input import InputOptions
from sbldoa.cli.options.takes import TakeOptions, await_take, prompt, recorded, take_name
from sbldoa.diagnostics.calibration.board import discovery, raw_take
from sbldoa.diagnostics.calibration.board.consistency import MisplacedTakeError
from sbldoa.diagnostics.calibration.layout import Stated
from sbldoa.errors import InputError
from sbldoa.inputs.block_file import is_block_file

_PROMPTED = (*(Stated(azimuth_deg) for azimuth_deg in range(0, 360, 45)), Stated(0, 90))
_TRIES = 3
_INTRODUCTION = (
    "Keep the board still, and choose a side of it as 0°. Angles grow counter-clockwise, seen from "
    "above.\nTalk from one to two metres away, at about the same height each time. For a take from "
    "above, lean over the board."
)


def calibrate_unknown(
    files: list[str],
    stated: list[Stated] | None,
    inputs: InputOptions,
    takes: TakeOptions,
    seconds: float,
    out: Path,
    as_json: bool,
) -> None:
    if inputs.radio or takes.are_blocks or any(map(is_block_file, files)):
        raise InputError(raw_take.ONLY_AUDIO)
    if files:
        discovery.require_directions(stated)
        read = [_read(file, inputs) for file in files]
        names = [os.path.basename(file) for file in files]
        board = discovery.discover(read, names, stated, takes.conditions().band_hz)
    else:
        board = _from_card(stated or list(_PROMPTED), inputs, takes, seconds)
    board.array.save(out)
    serve = f"sbldoa serve --device {shlex.quote(inputs.device or 'NAME')} --array "
    serve += shlex.quote(str(out))
    report = board.array.calibration or {}
    if as_json:
        found = {"channels": board.roles, "preset": board.preset, "serve": serve}
        print(json.dumps(report | {"model_error": board.array.model_error} | found))
        return
    _show(board)
    print("Fitted:", *(f"  {text}" for text in report["fitted"]), sep="\n")
    print("Could not determine:", *(f"  {text}" for text in report["undetermined"]), sep="\n")
    print(f"Wrote {out}. To see live directions, run:\n  {serve}")


def _read(file: str, inputs: InputOptions) -> raw_take.RawTake:
    take = raw_take.from_source(source := inputs.open_file(None, file))
    output.warn(source.warnings)
    return take


def _from_card(
    stated: list[Stated], inputs: InputOptions, takes: TakeOptions, seconds: float
) -> discovery.Board:
    """Prompt for each take. One that is unusable, or that contradicts the others, is repeated."""
    discovery.require_directions(stated)
    names, band_hz = [take_name(*each) for each in stated], takes.conditions().band_hz

    def record(k: int, tries: int = _TRIES) -> raw_take.RawTake:
        await_take(names[k], k + 1, len(names))
        source = inputs.open(None)
        prompt(f"Listening for {seconds:g} s.")
        chunks = recorded(source, seconds)
        try:
            take = raw_take.from_chunks(chunks, source.sample_rate, names[k])
            discovery.require_source(take, names[k], band_hz)
        except InputError as error:
            if tries == 1:
                raise
            output.warn([f"{error} Once more."])
            return record(k, tries - 1)
        return take

    prompt(_INTRODUCTION)
    captured = [record(k) for k in range(len(names))]
    for _ in range(_TRIES - 1):
        try:
            return discovery.discover(captured, names, stated, band_hz)
        except MisplacedTakeError as error:
            output.warn([f"{error} Once more."])
            captured[error.take] = record(error.take)
    return discovery.discover(captured, names, stated, band_hz)


def _show(board: discovery.Board) -> None:
    channels, positions_m = board.array.channels or (), board.array.positions_m
    places = dict(zip(channels, (1e3 * positions_m).round().astype(int).tolist(), strict=True))
    rows = [[c, *places.get(c, ["", "", ""]), role] for c, role in enumerate(board.roles)]
    output.show(output.table(["Channel", "x, mm", "y, mm", "z, mm", "Carries"], rows))
    labels = [str(channel) for channel in channels]
    print("\nSeen from above, with 0° to the right and 90° at the top:\n")
    print(drawing(positions_m[:, :2], labels), end="\n\n")
    if positions_m[:, 2].any():
        wider = int(positions_m[:, 1].std() > positions_m[:, 0].std())
        print(f"Seen from the side, with {90 * wider}° to the right:\n")
        print(drawing(positions_m[:, [wider, 2]], labels), end="\n\n")
    print(board.preset_note or "It matches no preset.")
