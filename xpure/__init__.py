"""Standard, pure and hybrid pseudo-C_l estimation of the CMB spectra.

The names in `__all__` are the public interface; submodules may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xpure.errors import InputError
from xpure.version import __version__

if TYPE_CHECKING:
    from xpure.api import Estimator, taper
    from xpure.pipeline.entry import run

__all__ = ["Estimator", "InputError", "__version__", "run", "taper"]

# Imported on first use, so that `xpure --help` does not wait for NumPy.
_HOMES = {"Estimator": "xpure.api", "taper": "xpure.api", "run": "xpure.pipeline.entry"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xpure' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
