"""Headerless PCM: interleaved, real or complex, in pieces that may end anywhere."""

from typing import Literal

import numpy as np

from sbldoa.errors import InputError, whole
from sbldoa.geometry.array import MAX_CHANNELS
from sbldoa.inputs.source import Samples

SampleFormat = Literal[
    "float32", "float64", "uint8", "int8", "int16", "int24", "int32",
    "complex64", "complex128", "cuint8", "cint8", "cint16", "cint32",
]  # fmt: skip
# The width in bytes of each real format. Its name's first letter is NumPy's kind.
_WIDTHS = {"float32": 4, "float64": 8, "uint8": 1, "int8": 1, "int16": 2, "int24": 3, "int32": 4}
# A complex sample is I and then Q, each in this real format.
IQ_FORMATS = {
    "complex64": "float32",
    "complex128": "float64",
    "cuint8": "uint8",
    "cint8": "int8",
    "cint16": "int16",
    "cint32": "int32",
}
SAMPLE_BYTES = _WIDTHS | {name: 2 * _WIDTHS[part] for name, part in IQ_FORMATS.items()}


def format_for(sample_format: str, center_frequency_hz: float | None) -> str:
    """Return the format to decode. With a centre frequency, a real format names I and Q."""
    if center_frequency_hz is None:
        if sample_format in IQ_FORMATS:
            raise InputError(
                f"{sample_format} is radio IQ, which needs the frequency that the receiver is "
                "tuned to; give center_frequency_hz (--center-frequency-hz)."
            )
        return sample_format
    return {part: name for name, part in IQ_FORMATS.items()}.get(sample_format, sample_format)


class PcmDecoder:
    """Turns bytes into samples, and keeps an unfinished sample for the next call."""

    def __init__(self, sample_format: str, n_channels: int, big_endian: bool = False) -> None:
        if sample_format not in SAMPLE_BYTES:
            raise InputError(
                f"The format must be one of {', '.join(SAMPLE_BYTES)}, not {sample_format!r}."
            )
        self.is_complex = sample_format in IQ_FORMATS
        part = IQ_FORMATS.get(sample_format, sample_format)
        self._kind, self._width = part[0], _WIDTHS[part]
        self._order = ">" if big_endian else "<"
        self.n_channels = whole("The number of channels", n_channels, 1, MAX_CHANNELS)
        self.frame_bytes = SAMPLE_BYTES[sample_format] * n_channels
        self.left_over = b""

    def decode(self, data: bytes | bytearray) -> Samples:
        """Return (samples, channels) as float32 or complex64, with full scale at 1."""
        data = self.left_over + data if self.left_over else data
        end = len(data) - len(data) % self.frame_bytes
        self.left_over = bytes(data[end:])
        raw, width = np.frombuffer(data, np.uint8, end), self._width
        if width == 3:
            low_byte = (1, 0) if self._order == "<" else (0, 1)
            raw, width = np.pad(raw.reshape(-1, 3), ((0, 0), low_byte)), 4
        values = raw.view(f"{self._order}{self._kind}{width}")
        if values.dtype != np.float32:
            with np.errstate(over="ignore", invalid="ignore"):  # The pipeline reports such samples.
                values = values.astype(np.float32)
        if self._kind == "u":
            values -= 127.5 if self.is_complex else 128  # In 8-bit IQ, zero lies between two codes.
        if self._kind != "f":
            values *= 2.0 ** (1 - 8 * width)
        samples = values.view(np.complex64) if self.is_complex else values
        return samples.reshape(-1, self.n_channels)
