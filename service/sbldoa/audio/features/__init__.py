"""The network's inputs for each candidate. None has a unit or depends on the input's gain.

Each file writes some columns. After a change to any of them, or to what they are computed from,
raise `VERSION` and train the network again: weights of another version are refused.
"""

from typing import NamedTuple

from sbldoa.aliases import Floats, Indices

VERSION = 1
FORGETTING = 0.85  # For each block, of the features' running sums: a memory of about 0.8 s.


class State(NamedTuple):
    """Constants, then running sums for the S slots, which the features' own files explain."""

    context: Floats  # The features of the array and the band.
    n_bins: int
    twiddles: Floats  # For the FFT from a spectrum to its lags.
    lag_zones: Indices
    starts: Indices  # Each region's first band, and BANDS.
    chance: Floats  # As in `WhiteningTables`.
    axis: Floats  # A line's direction or a plane's normal.
    cross: Floats
    sizes: Floats
    mean_support: Floats
    residuals: Floats
    harmonics: Floats
    levels: Floats
