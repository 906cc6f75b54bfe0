"""Samples in, frames out: STFT, snapshot blocks, the warm-started worker and the tracker."""
