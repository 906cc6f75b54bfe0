"""Direction of arrival by sparse Bayesian learning.

- Audio: `locate` for a whole recording, `Localizer` for a stream, `Settings` for both.
- Snapshot blocks: `estimate`, and `crb` for the best accuracy that a scene allows.
- The bare algorithm on any dictionary: `sbl`.
- Geometry: `Array`.

These names are the public interface; the submodules are not. Each loads on first use, so that
importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbldoa.errors import InputError
    from sbldoa.estimation.bounds import Bound, crb
    from sbldoa.estimation.narrowband import estimate
    from sbldoa.estimation.results import Result, Source
    from sbldoa.estimation.table_one import Fit, sbl
    from sbldoa.geometry.array import Array
    from sbldoa.geometry.space import Grid
    from sbldoa.pipeline.frames import Frame, Track
    from sbldoa.pipeline.localizer import Localizer
    from sbldoa.pipeline.settings import Settings
    from sbldoa.recording.locate import locate

__version__ = "0.1.0"

__all__ = [
    "Array",
    "Bound",
    "Fit",
    "Frame",
    "Grid",
    "InputError",
    "Localizer",
    "Result",
    "Settings",
    "Source",
    "Track",
    "crb",
    "estimate",
    "locate",
    "sbl",
]

_HOMES = {
    "errors": ["InputError"],
    "estimation.bounds": ["Bound", "crb"],
    "estimation.narrowband": ["estimate"],
    "estimation.results": ["Result", "Source"],
    "estimation.table_one": ["Fit", "sbl"],
    "geometry.array": ["Array"],
    "geometry.space": ["Grid"],
    "pipeline.frames": ["Frame", "Track"],
    "pipeline.localizer": ["Localizer"],
    "pipeline.settings": ["Settings"],
    "recording.locate": ["locate"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
