"""What will be inferred from each formalism. A run makes this plan before its heavy work."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xpure.config.inference import InferenceConfig
from xpure.config.values import MultipoleRange
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.inference.error_bars import choose_covariance
from xpure.inference.fit_plan import FitPlan, plan_fit
from xpure.names import COMBINED
from xpure.records.model import Model, Outline


class InferencePlan(NamedTuple):
    """For one formalism: the covariance behind its errors, and the bands of each step."""

    errors_from: str | None
    test_bands: range
    angle_bands: range
    fit: FitPlan | None


def _bands_in(bands: Bands, span: MultipoleRange, key: str) -> range:
    """Return the numbers of the reported bands that lie wholly within a range of l."""
    inside = (bands.ell_min >= (span.lmin or 0)) & (bands.ell_max <= (span.lmax or np.inf))
    if not inside.any():
        raise InputError(
            f"no band of `bins` lies wholly between `{key}.lmin` and `{key}.lmax`. Widen the range."
        )
    return range(int(inside.argmax()), int(inside.argmax() + inside.sum()))


def _within(used: range, outline: Outline) -> range:
    """Return those of the run's bands that a formalism has, which are the first ones."""
    return range(used.start, min(used.stop, outline.bands.reported_count))


def _fits(
    config: InferenceConfig, model: Model, outlines: Mapping[str, Outline]
) -> dict[str, FitPlan]:
    """Plan the fit of each formalism that gets one."""
    if config.fit is None:
        return {}
    fit = plan_fit(config.fit.parameters, model, _bands_in(model.bands, config.fit, "fit"))
    chosen = config.fit.formalism
    if chosen == COMBINED and chosen not in outlines:
        raise InputError(
            f"`fit.formalism` is {chosen}. That needs `quadratic` to stop below the last band, and "
            "another formalism."
        )
    if chosen and chosen not in outlines:
        raise InputError(f"`fit.formalism` is {chosen}. Add it to `formalisms`.")
    bands = {
        name: _within(fit.bands, outlines[name]) for name in outlines if chosen in (None, name)
    }
    if chosen and not bands[chosen]:
        raise InputError(f"`fit.lmin` lies above the bands of {chosen}. Lower it.")
    return {name: fit._replace(bands=used) for name, used in bands.items() if used}


def plan_inference(
    config: InferenceConfig, model: Model, outlines: Mapping[str, Outline]
) -> dict[str, InferencePlan]:
    """Check the keys of inference against a run, and return the plan of each formalism."""
    tests = _bands_in(model.bands, config.null_tests, "null_tests")
    angles = _bands_in(model.bands, config.rotation, "rotation")
    fits = _fits(config, model, outlines)
    return {
        name: InferencePlan(
            errors_from=choose_covariance(config.covariance, model, outline.covariances),
            test_bands=_within(tests, outline),
            angle_bands=_within(angles, outline),
            fit=fits.get(name),
        )
        for name, outline in outlines.items()
    }
