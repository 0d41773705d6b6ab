"""Standard, pure and hybrid pseudo-C_l estimation of the CMB spectra.

The names in `__all__` are the public interface; submodules may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xpure.errors import InputError
from xpure.version import __version__

if TYPE_CHECKING:
    from xpure.api.estimator import Estimator, taper
    from xpure.api.runs import analyse, figure, infer, load, report, run
    from xpure.records.results import Results

__all__ = [
    "Estimator", "InputError", "Results", "__version__", "analyse", "figure", "infer", "load",
    "report", "run", "taper",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import a name on first use, so that `xpure --help` does not wait for NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'xpure' has no attribute {name!r}")
    home = "estimator" if name in ("Estimator", "taper") else "runs"
    return getattr(import_module(f"xpure.api.{home}"), name)


def __dir__() -> list[str]:
    return __all__
