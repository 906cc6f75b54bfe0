"""SigMF: a recording, a collection with one recording an antenna, or an archive of either."""

from __future__ import annotations

import re
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from sbldoa.errors import InputError, number, whole
from sbldoa.geometry.array import Array, columns_for
from sbldoa.geometry.formats.sigmf import (
    ARCHIVE_MARK,
    GEOMETRY,
    META_MARK,
    geometry_of,
    recordings_of,
    refuse_compressed,
)
from sbldoa.geometry.formats.sigmf_store import Archive, Folder, Part, Store
from sbldoa.inputs.pcm import SAMPLE_BYTES, PcmDecoder
from sbldoa.inputs.recordings.origin import Origin
from sbldoa.inputs.recordings.recording import CHUNK_VALUES, Recording, Stated
from sbldoa.inputs.recordings.stacked import Stacked
from sbldoa.inputs.source import AudioSource, Chunk

_DATATYPES = {
    "cf32": "complex64",
    "cf64": "complex128",
    "ci32": "cint32",
    "ci16": "cint16",
    "ci8": "cint8",
    "cu8": "cuint8",
    "rf32": "float32",
    "rf64": "float64",
    "ri32": "int32",
    "ri16": "int16",
    "ri8": "int8",
    "ru8": "uint8",
}
_KRAKEN_CONVERGED = 4
_LARGEST = 1 << 62


def open_sigmf(origin: Origin, stated: Stated) -> Recording | None:
    head, path = origin.head(), origin.path
    # Sibling files are read only for a file under its own name, never for an upload or a pipe.
    own = path if path and origin.name in (path.name, str(path)) and not origin.is_pipe else None
    store: Store
    if own and own.suffix == ".sigmf-data" and own.with_suffix(".sigmf-meta").exists():
        store, entry = Folder(own.parent), own.with_suffix(".sigmf-meta").name
    elif own and (re.match(META_MARK.encode(), head, re.S) or own.suffix == ".sigmf-meta"):
        store, entry = Folder(own.parent), own.name
    elif re.match(ARCHIVE_MARK, head, re.S):
        origin.spool()
        assert origin.path is not None
        store = archive = Archive(origin.path)
        entry = archive.entry()
    elif re.match(META_MARK.encode(), head, re.S):
        raise InputError(f"{origin.name} is SigMF's metadata alone; send the .sigmf archive.")
    else:
        refuse_compressed(head, origin.name)
        return None
    try:
        content = store.json(entry)
        if "collection" not in content:
            return _Dataset(origin, store, entry, stated)
        parts = [_Dataset(origin, store, name, stated) for name in recordings_of(content)]
        if len({part.first_channel for part in parts}) == len(parts):
            parts.sort(key=lambda part: part.first_channel)
        return Stacked(parts, origin.name)
    except InputError as error:
        raise type(error)(f"Cannot use {origin.name}: {error}") from None
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot use {origin.name}: its SigMF metadata lacks a field or has one of the wrong "
            f"type ({error!r:.80}); check it with sigmf_validate."
        ) from None


def metadata(source: AudioSource, array: Array) -> dict[str, Any]:
    """Return the metadata for a source's samples as complex64."""
    capture = {"core:sample_start": 0, "core:frequency": source.center_frequency_hz}
    about = {
        "core:datatype": "cf32_le",
        "core:sample_rate": source.sample_rate,
        "core:num_channels": source.n_channels,
        "core:version": "1.2.0",
        "core:description": source.name,
    }
    geometry = {}
    if columns_for(array, source.n_channels) == list(range(source.n_channels)):
        extension = {"name": "spatial", "version": "1.0.0", "optional": True}
        about |= {"core:extensions": [extension], "spatial:channel_index": 0}
        about["spatial:num_elements"] = array.n_sensors
        geometry[GEOMETRY] = [{"point": point} for point in array.positions_m.tolist()]
    return {"global": about, "captures": [capture | geometry], "annotations": []}


class _Capture(NamedTuple):
    """A stretch of samples. `skipped` is the reason for leaving it out, if any."""

    offset: int
    n_samples: int
    n_missing_before: int
    phase_factor: complex
    skipped: str | None


class _Dataset(Recording):
    """One frequency is analysed: the stated one, or else the first."""

    def __init__(self, origin: Origin, store: Store, entry: str, stated: Stated) -> None:
        meta = store.json(entry)
        about, captures = meta["global"], meta.get("captures") or [{}]
        if (rate := about.get("core:sample_rate", stated.sample_rate)) is None:
            raise InputError("it has no core:sample_rate; give --rate.")
        n_channels = about.get("core:num_channels", 1)
        super().__init__(origin.name, round(number("core:sample_rate", rate)), n_channels)
        self._origin = origin  # A pipe's temporary copy lasts as long as this does.
        self.first_channel = about.get("spatial:channel_index", 0)
        kind, _, order = about["core:datatype"].partition("_")
        if (sample_format := _DATATYPES.get(kind)) is None:
            raise InputError(f"its datatype {kind!r:.20} is not one of {', '.join(_DATATYPES)}.")
        self._decoder = PcmDecoder(sample_format, n_channels, order == "be")
        if self._decoder.is_complex:
            self.center_frequency_hz = _frequency(captures, stated)
        name = about.get("core:dataset") or f"{entry.removesuffix('.sigmf-meta')}.sigmf-data"
        self._data: Part = store.part(name)
        end = self._data.size - whole(
            "core:trailing_bytes", about.get("core:trailing_bytes", 0), 0, _LARGEST
        )
        first = whole("core:offset", about.get("core:offset", 0), 0, _LARGEST)
        self._captures = self._locate_captures(
            captures, first, end, SAMPLE_BYTES[sample_format] * n_channels
        )
        if geometry_of(meta, self.center_frequency_hz) != geometry_of(meta):
            self.warn(
                f"{self.name} has other antenna positions for this tuning than for its first, "
                "which are the default; give this tuning's as --array."
            )
        self.n_samples = sum(capture.n_samples for capture in self._captures) or None

    def _locate_captures(
        self, captures: list[dict[str, Any]], first: int, end: int, width: int
    ) -> list[_Capture]:
        """`first` is the index of the file's first sample. `end` and `width` are in bytes."""
        starts = [
            whole("core:sample_start", c.get("core:sample_start", 0), 0, _LARGEST) for c in captures
        ]
        if starts[0] >= first:  # Else the writer has counted from the file's start.
            starts = [start - first for start in starts]
        found, header_bytes, last_lead, tuned_hz = [], 0, None, None
        if starts[0] * width > end:
            raise InputError(
                f"its first capture starts {starts[0]:,} samples in, past the end of its data; if "
                "it is one file of a longer recording, set core:offset to its first sample's index."
            )
        if starts[0]:
            found.append(_Capture(0, starts[0], 0, 1, "before its first capture are left out."))
        for capture, start, stop in zip(captures, starts, [*starts[1:], None], strict=True):
            header_bytes += whole(
                "core:header_bytes", capture.get("core:header_bytes", 0), 0, _LARGEST
            )
            offset = header_bytes + start * width
            there = max(0, end - offset) // width
            n_samples = there if stop is None else min(max(stop - start, 0), there)
            if stop is None and (end < offset or (end - offset) % width):
                self.warn(f"{self.name} is truncated; the samples that it has are used.")
            index = capture.get("core:global_index")
            missing = 0
            if index is not None:  # It exceeds `start` by the number of unrecorded samples.
                lead = whole("core:global_index", index, 0, _LARGEST) - start
                missing, last_lead = (0 if last_lead is None else max(0, lead - last_lead)), lead
            tuned_hz = capture.get("core:frequency", tuned_hz)
            phase_deg = number("spatial:phase_offset", capture.get("spatial:phase_offset", 0))
            phase_factor = complex(np.exp(-1j * np.radians(phase_deg)))
            found.append(
                _Capture(
                    offset, n_samples, missing, phase_factor, self._skip_reason(capture, tuned_hz)
                )
            )
        return found

    def _skip_reason(self, capture: dict[str, Any], tuned_hz: object) -> str | None:
        state = capture.get("krakensdr:phase_state", _KRAKEN_CONVERGED)
        if "spatial:calibration" in capture or state & 0xFF != _KRAKEN_CONVERGED:
            return "in which the receiver was calibrating are left out."
        if self.center_frequency_hz and tuned_hz not in (None, self.center_frequency_hz):
            return (
                f"that are not tuned to {self.center_frequency_hz:.0f} Hz are left out; "
                "--center-frequency-hz picks another of its tunings."
            )
        return None

    def read(self) -> Generator[Chunk, None, None]:
        lost = 0
        with Origin(self._data.path).open() as file:
            for capture in self._captures:
                lost += capture.n_missing_before
                if capture.skipped:
                    self.warn(f"The parts of {self.name} {capture.skipped}")
                    lost += capture.n_samples
                    continue
                file.seek(self._data.offset + capture.offset)
                left = capture.n_samples * self._decoder.frame_bytes
                while data := file.read(min(left, 4 * CHUNK_VALUES)):
                    samples, left = self._decoder.decode(data), left - len(data)
                    is_shifted = self._decoder.is_complex and capture.phase_factor != 1
                    yield Chunk(samples * capture.phase_factor if is_shifted else samples, lost)
                    lost = 0


def _frequency(captures: list[dict[str, Any]], stated: Stated) -> float:
    tunings = [
        number("core:frequency", c["core:frequency"]) for c in captures if "core:frequency" in c
    ]
    wanted_hz = stated.center_frequency_hz
    if wanted_hz is not None and (wanted_hz in tunings or not tunings):
        return wanted_hz
    if not tunings:
        raise InputError("it has no core:frequency; give --center-frequency-hz.")
    return tunings[0]
