"""Set-up faults in a few seconds of audio: first those of single channels, then the geometry's."""

import numpy as np

from sbldoa.aliases import Floats, Span
from sbldoa.audio.plan import AudioPlan
from sbldoa.diagnostics.check import channels
from sbldoa.diagnostics.check.geometry import check_geometry
from sbldoa.diagnostics.check.remedies import Placing
from sbldoa.diagnostics.check.report import Report, channels_flag
from sbldoa.diagnostics.recording import ArrayDiagnostics
from sbldoa.errors import InputError
from sbldoa.geometry.array import Array, columns_for, model_of
from sbldoa.inputs.source import Chunk
from sbldoa.stream.settings import Settings

_BLOCK_S, _MIN_BLOCKS = 0.128, 4


def check(
    audio: Floats | list[Chunk],
    sample_rate: int,
    array: Array | None,
    azimuth_deg: float | None,
    band_hz: Span | None = None,
) -> Report:
    """Examine (samples, channels) or chunks, of one source at `azimuth_deg` if that is known."""
    chunks = audio if isinstance(audio, list) else [Chunk(audio)]
    known_deg = [] if azimuth_deg is None else [azimuth_deg]
    return check_takes([chunks], sample_rate, array, known_deg, band_hz, Placing())


def check_takes(
    takes: list[list[Chunk]],
    sample_rate: int,
    array: Array | None,
    known_deg: list[float],
    band_hz: Span | None,
    given: Placing,
) -> Report:
    """Examine one take, or one for each known azimuth. `given` is how the array was turned."""
    examined = [_check_channels(chunks, sample_rate, array, band_hz) for chunks in takes]
    report = max((report for report, _ in examined), key=lambda each: len(each.problems))
    recordings = [recording for _, recording in examined if recording is not None]
    if len(recordings) == len(takes):
        check_geometry(report, recordings, np.array(known_deg, float) if known_deg else None, given)
    return report


def _check_channels(
    chunks: list[Chunk], sample_rate: int, array: Array | None, band_hz: Span | None
) -> tuple[Report, ArrayDiagnostics | None]:
    """Return the report so far, and the recording if its channels allow a check of the geometry."""
    samples = np.concatenate([chunk.samples for chunk in chunks] or [np.empty((0, 1))])
    plan = None if array is None else AudioPlan(array, sample_rate, Settings(band_hz=band_hz))
    size = max(round(_BLOCK_S * sample_rate * (plan.time_scale if plan else 1)), 32)
    if len(samples) < _MIN_BLOCKS * size:
        raise InputError(
            f"{len(samples) / sample_rate:.2f} s of audio is too little; give "
            f"{2 * _MIN_BLOCKS * size / sample_rate:.0f} s or more."
        )
    is_spaced = array is None or bool(model_of(array).positions_m.any())
    levels_db, states = channels.levels_and_states(samples, size, is_spaced)
    mean_db = 10 * np.log10(np.mean(10 ** (levels_db / 10), axis=0))
    report = Report(mean_db.tolist(), states, list(range(len(states))))
    try:
        if array is not None:
            report.microphones = columns_for(array, len(states), "The input")
    except InputError as error:
        report.problems.append(str(error))
    recording = ArrayDiagnostics(chunks, plan) if plan and not report.problems else None
    if recording and recording.ambisonic:
        report.problems.append(
            f"The channels are ambisonic, as in the preset {recording.ambisonic}, and not what "
            f"this array gives; use --array {recording.ambisonic}."
        )
        return report, None
    if array is None or model_of(array).equal_levels:
        channels.mark_processed(states, samples, levels_db, size, sample_rate, plan)
    if recording:  # What the stream itself finds.
        report.problems += filter(None, [recording.pick_up, recording.slip])
        for channel in (report.microphones[i] for i in recording.static):
            states[channel] = "unrelated" if states[channel] == "ok" else states[channel]
    excused = {"ok"} if is_spaced else {"ok", "silent"}  # An ambisonic channel can be silent.
    if recording and recording.drift_ppm() is not None:
        excused |= {"late", "unrelated"}  # The drift causes these, and is reported instead.
    faulty = [channel for channel in report.microphones if states[channel] not in excused]
    report.problems += [f"Channel {c} {channels.DESCRIPTIONS[states[c]]}." for c in faulty]
    raw = [channel for channel, state in enumerate(states) if state in ("ok", "clipping")]
    if array is None:
        report.notes.append(
            "Give --array to have the geometry checked too; `sbldoa calibrate` finds it if unknown."
        )
    elif len(raw) == array.n_sensors and set(raw) != set(report.microphones):
        report.notes.append(f"The raw microphones seem to be {channels_flag(raw)}.")
    is_usable = recording and not recording.slip and set(faulty) <= set(raw)
    return report, recording if is_usable else None
