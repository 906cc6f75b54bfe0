"""Windows, framing, the short-time Fourier transform (STFT) and its inverse by overlap-add.

Time is the last axis of a signal. Frame p starts at sample p x hop, and its phase refers to that
sample. `stft` transforms a signal at hand, `FrameBuffer` cuts one that comes in chunks, and `Stft`
buffers live audio for the compiled `block_spectra`. The others use NumPy's FFT, since SciPy's is
slow to import.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.dsp import fft
from sbldoa.jit.compiler import kernel
from sbldoa.jit.simd import N_LANES


def hann(length: int) -> Floats:
    """Return the periodic Hann window. Copies of it that overlap by half sum to one."""
    return np.sin(np.pi * np.arange(length) / length) ** 2


def frames_of(samples: NDArray[Any], length: int, hop: int) -> NDArray[Any]:
    """Return a read-only view (..., frames, length) of the whole frames in (..., samples)."""
    *outer, step = samples.strides
    shape = *samples.shape[:-1], max(0, (samples.shape[-1] - length) // hop + 1), length
    # sliding_window_view does the same, but its checks take as long as a block's FFT.
    return as_strided(samples, shape, (*outer, hop * step, step), writeable=False)


def stft(samples: Floats | Complexes, window: Floats, hop: int) -> Complexes:
    """Return the spectra (..., frames, bins) of the whole frames in (..., samples).

    They are one-sided for real samples and two-sided, in the FFT's order, for complex ones.
    Single precision stays single.
    """
    # NumPy keeps to single precision only with norm="forward", whose division is undone here.
    scaled = (len(window) * window).astype(np.result_type(samples.real.dtype, np.float32))
    transform = np.fft.fft if np.iscomplexobj(samples) else np.fft.rfft
    return transform(frames_of(samples, len(window), hop) * scaled, norm="forward")


def overlap_add(frames: Floats, hop: int, tail: Floats) -> Floats:
    """Sum frames (..., frames, length), a hop apart. Returns the finished (..., frames x hop).

    `tail` (..., length - hop) holds what earlier frames add to these, and is updated in place.
    """
    count, length = frames.shape[-2:]
    n_hops = count + (length - 1) // hop
    hops = np.zeros((*tail.shape[:-1], n_hops, hop), frames.dtype)
    total = hops.reshape(*tail.shape[:-1], n_hops * hop)
    total[..., : length - hop] = tail
    for j, start in enumerate(range(0, length, hop)):
        hops[..., j : j + count, : length - start] += frames[..., start : start + hop]
    tail[:] = total[..., count * hop : (count - 1) * hop + length]
    return total[..., : count * hop]


def istft(spectra: Complexes, window: Floats, hop: int, tail: Floats) -> Floats:
    """Invert one-sided spectra (..., frames, bins) by weighted overlap-add; see `overlap_add`.

    It is exact if the analysis window times `window`, shifted by whole hops, sums to one.
    """
    return overlap_add(np.fft.irfft(spectra, len(window)) * window, hop, tail)


class FrameBuffer:
    """Joins chunks (..., samples) so that framing each result frames the whole signal."""

    def __init__(self, length: int, hop: int) -> None:
        self._length, self._hop = length, hop
        self._rest: NDArray[Any] | None = None

    def push(self, chunk: NDArray[Any]) -> NDArray[Any]:
        """Return the samples from the start of the first frame that no earlier result held."""
        joined = chunk if self._rest is None else np.concatenate([self._rest, chunk], axis=-1)
        count = max(0, (joined.shape[-1] - self._length) // self._hop + 1)
        self._rest = joined[..., count * self._hop :].copy()
        return joined


class StftTables(NamedTuple):
    """The window (2 hop,), and the FFT's twiddles for the lengths of a hop and of a frame."""

    window: Floats
    of_hop: Floats
    of_frame: Floats


class Stft:
    """Periodic Hann frames that overlap by half, in blocks of a fixed number of frames.

    Frame p is centred on sample p x hop, with zeros before the first sample, as in SciPy's
    `ShortTimeFFT` with `phase_shift=None`. A block of T frames thus ends with its T-th hop.
    """

    def __init__(self, n_channels: int, hop: int, frames_per_block: int) -> None:
        self.hop, self.block_length = hop, hop * frames_per_block
        self.tables = StftTables(hann(2 * hop), fft.twiddles(hop), fft.twiddles(2 * hop))
        self.samples: Floats = np.zeros((n_channels, hop + self.block_length))
        self.filled, self._next_length = 0, self.block_length
        self.padded = True  # The block's first frame reaches back before the signal.

    def fill(self, samples: Floats) -> int:
        """Take from (samples, channels) what the block has room for. Returns how many."""
        if self.filled == self.block_length:
            self.samples[:, : self.hop] = self.samples[:, -self.hop :]
            self.filled, self.padded = 0, False
            self._adopt_length()
        taken = min(len(samples), self.block_length - self.filled)
        start = self.hop + self.filled
        self.samples[: samples.shape[1], start : start + taken] = samples[:taken].T
        self.filled += taken
        return taken

    @property
    def full(self) -> bool:
        return self.filled == self.block_length

    @property
    def missing(self) -> int:
        """How many more samples complete a block."""
        return self._next_length if self.full else self.block_length - self.filled

    def resize(self, frames_per_block: int) -> None:
        """Change the blocks' length: at once, or after this block if it is that long already."""
        self._next_length = self.hop * frames_per_block
        if not self.full and self.filled < self._next_length:
            self._adopt_length()

    def _adopt_length(self) -> None:
        if self._next_length != self.block_length:
            kept, self.block_length = self.samples[:, : self.hop + self.filled], self._next_length
            self.samples = np.pad(kept, ((0, 0), (0, self.block_length - self.filled)))

    def reset(self) -> None:
        """Forget the partial block and the overlap, so that no frame spans a gap."""
        self.samples[:] = 0
        self.filled, self.padded = 0, True
        self._adopt_length()


@kernel
def block_spectra(
    tables: StftTables,
    samples: Floats,
    channels: Indices,
    offsets: Floats,
    gains: Floats,
    n_frames: int,
) -> Complexes:
    """Return the spectra (channels, frames, bins) of the first frames of an `Stft`'s samples.

    Each row's offset is subtracted and each chosen channel's gain applied first, which keeps the
    values in complex64's range. Each lane of the FFT takes one frame of one channel.
    """
    window, hop, n_rows = tables.window, len(tables.window) // 2, len(channels) * n_frames
    spectra = np.empty((len(channels), n_frames, hop + 1), np.complex64)
    batch = np.zeros((2, hop, N_LANES), np.float32)
    done = np.empty((2, hop + 1, N_LANES), np.float32)
    frame = np.empty(2 * hop, np.float32)
    for first in range(0, n_rows, N_LANES):
        n_lanes = min(N_LANES, n_rows - first)
        for lane in range(n_lanes):
            i, start = (first + lane) // n_frames, (first + lane) % n_frames * hop
            piece, offset, gain = samples[channels[i]][start:], offsets[channels[i]], gains[i]
            for n in range(len(frame)):
                frame[n] = (piece[n] - offset) * gain * window[n]
            for n in range(hop):
                batch[0, n, lane], batch[1, n, lane] = frame[2 * n], frame[2 * n + 1]
        fft.untangle(fft.transform(batch, tables.of_hop), tables.of_frame, done)
        for lane in range(n_lanes):
            out = spectra[(first + lane) // n_frames, (first + lane) % n_frames]
            for k in range(hop + 1):
                out[k] = complex(done[0, k, lane], done[1, k, lane])
    return spectra
