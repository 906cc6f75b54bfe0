"""The parts that a pipeline is made of, and what they hand each other.

    samples -> FrontEnd -> Spectra -> Finder -> Findings -> tracker -> Frame -> each Stage

`pipeline/media.py` pairs a kind of plan with its front end and finder. For audio,
`pipeline/one_call.py` runs the parts up to the tracker as one compiled call.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from sbldoa.aliases import Complexes, Floats

if TYPE_CHECKING:
    from sbldoa.jit.records import Records
    from sbldoa.stream.frames import Frame
    from sbldoa.stream.health import Health


class Spectra(NamedTuple):
    """One block. It is valid until the front end takes more samples.

    Attributes:
        values: (usable sensors, frames, bins), with each channel's calibration undone.
        scales: What each row of `values` has been multiplied by (usable sensors,). They even out
            the sensors' levels, and keep single precision in range.
        power: `values` squared and summed over sensors (frames, bins), up to the band's top.
        health: Each sensor's state. With no usable sensor the arrays above are empty.
        samples: The block as it came (sensors, samples), after any overlap with the last one.
        playback: The same of the device's playback channels (channels, samples).
        padded: The first frame reaches back before the signal, as at the start or after a gap.
        model_error: The steering vectors' relative error, as far as earlier blocks have shown it.
        is_skipped: For the stages: as in `Findings`.
    """

    values: Complexes
    scales: Floats
    power: Floats
    health: Health
    samples: Floats
    playback: Floats
    padded: bool
    model_error: float = 0.0
    is_skipped: bool = False


class FrontEnd(Protocol):
    """Samples in, blocks of spectra out, however the samples are cut up."""

    @property
    def missing(self) -> int:
        """How many more samples complete a block."""

    def fill(self, samples: Any) -> Spectra | None:
        """Take at most `missing` samples (samples, channels). Returns the block, if now whole."""

    def flush(self) -> Spectra | None:
        """Return the unfinished last block of a recording, if it is long enough."""

    def reset(self) -> None:
        """Forget the partial block and the overlap, so that no frame spans a gap."""

    def configure(self, plan: Any) -> None:
        """Follow new settings, and keep all that they leave valid."""


class Findings(NamedTuple):
    """A block's `Detection`s, best first, its gamma on the plan's grid, and what that took.

    A block `is_skipped` if it held only unchanged noise. It then repeats the last gamma.
    """

    detections: Records
    spectrum: Floats
    warnings: list[str]
    iterations: int
    is_skipped: bool = False


class Finder(Protocol):
    """Finds the sources of each block."""

    def find(self, spectra: Spectra) -> Findings: ...

    def reset(self) -> None:
        """Forget the sources, since the next block does not continue the last."""

    def turn(self, angle_rad: float) -> None:
        """The array has turned this far counter-clockwise about +z since the last block."""

    def configure(self, plan: Any) -> None:
        """Follow new settings, and keep all that they leave valid."""


class Stage(Protocol):
    """Adds to each frame from the block's spectra, as separation and the mismatch warning do."""

    def apply(self, spectra: Spectra, frame: Frame) -> Frame: ...

    def configure(self, plan: Any) -> None:
        """Follow new settings, and keep all that they leave valid."""
