import numpy as np
import pytest
from scipy.signal import ShortTimeFFT, get_window

from sbldoa.dsp.stft import FrameBuffer, Stft, block_spectra, hann, istft, overlap_add, stft


def transformed(live):
    n, n_frames = len(live.samples), live.filled // live.hop
    return block_spectra(live.tables, live.samples, np.arange(n), np.zeros(n), np.ones(n), n_frames)


@pytest.mark.parametrize("hop", [256, 45])
@pytest.mark.parametrize("chunk", [1, 95, 5000])
def test_the_live_transform_equals_scipys_for_any_chunk_size(hop, chunk):
    samples = np.random.default_rng(0).standard_normal((12 * hop + 7, 2))
    live, blocks, position = Stft(2, hop, 4), [], 0
    while position < len(samples):
        position += live.fill(samples[position : position + chunk])
        if live.full:
            blocks.append(transformed(live))
    expected = ShortTimeFFT(get_window("hann", 2 * hop), hop, 1, phase_shift=None).stft(
        samples.T, 0, 12
    )
    np.testing.assert_allclose(
        np.concatenate(blocks, axis=1), expected.transpose(0, 2, 1), atol=1e-4
    )


def test_no_frame_spans_a_gap():
    live = Stft(1, 16, 2)
    live.fill(np.ones((32, 1)))
    live.fill(np.ones((10, 1)))
    live.reset()
    assert live.fill(np.zeros((40, 1))) == 32
    assert not transformed(live).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize(("length", "hop"), [(64, 32), (45, 11), (32, 32)])
@pytest.mark.parametrize("chunk", [7, 1000])
def test_a_signal_in_chunks_has_scipys_spectra(dtype, length, hop, chunk):
    real, imaginary = np.random.default_rng(1).standard_normal((2, 3, 500))
    samples = (real + 1j * imaginary if dtype is np.complex64 else real).astype(dtype)
    buffer = FrameBuffer(length, hop)
    pieces = [buffer.push(samples[:, i : i + chunk]) for i in range(0, 500, chunk)]
    spectra = np.concatenate([stft(piece, hann(length), hop) for piece in pieces], axis=1)
    mode = "twosided" if dtype is np.complex64 else "onesided"
    oracle = ShortTimeFFT(get_window("hann", length), hop, 1, fft_mode=mode, phase_shift=None)
    expected = oracle.stft(samples, 0, (500 - length) // hop + 1, k_offset=length // 2)
    assert spectra.dtype == np.result_type(dtype, np.complex64)
    np.testing.assert_allclose(spectra, expected.mT, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("length", "hop"), [(64, 32), (45, 15)])
def test_the_inverse_restores_the_signal_across_calls(length, hop):
    samples = np.random.default_rng(2).standard_normal((2, 20 * hop))
    window, tail = np.sqrt(hann(length) * 2 * hop / length), np.zeros((2, length - hop))
    spectra = stft(np.pad(samples, ((0, 0), (length - hop, length - hop))), window, hop)
    parts = [istft(part, window, hop, tail) for part in np.split(spectra, [1, 1, 8], axis=1)]
    np.testing.assert_allclose(np.hstack(parts)[:, length - hop :], samples, atol=1e-12)


def test_overlap_add_takes_frames_that_are_no_whole_number_of_hops():
    frames, tail = np.random.default_rng(3).standard_normal((6, 10)), np.zeros(6)
    expected = sum(np.pad(frame, (4 * t, 20 - 4 * t)) for t, frame in enumerate(frames))
    done = [overlap_add(part, 4, tail) for part in np.split(frames, [1, 4])]
    np.testing.assert_allclose(np.r_[*done, tail], expected)
