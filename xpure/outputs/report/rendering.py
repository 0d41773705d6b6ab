"""Fills the Jinja2 templates in templates/, which hold the report's HTML and its wording."""

import jinja2
import numpy as np

from xpure.inference.null_tests import LOW_PROBABILITY


def measured(value: float, error: float | None) -> str:
    """Write a value with its error, both rounded to two digits of the error.

    A value without an error gets four digits. Very large or small numbers share a power of ten.
    """
    if not error or not np.isfinite(error):
        return f"{value:.4g}".replace("-", "−")
    last_place = int(np.floor(np.log10(error))) - 1
    power = 0 if -6 <= last_place <= 4 else int(np.floor(np.log10(max(abs(value), error))))
    # Adding zero turns -0.0 into 0.0.
    numbers = (round(x, -last_place) / 10.0**power + 0.0 for x in (value, error))
    text = " ± ".join(f"{x:.{max(power - last_place, 0)}f}" for x in numbers)
    return (f"({text})e{power}" if power else text).replace("-", "−")


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("xpure.outputs.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.globals.update(measured=measured, LOW_PROBABILITY=LOW_PROBABILITY)


def render(template: str, /, **values: object) -> str:
    """Return the HTML of a template, which is empty if it has nothing to show.

    All text in the values is escaped. A name that they lack is an error.
    """
    return _ENVIRONMENT.get_template(template).render(values).strip()
