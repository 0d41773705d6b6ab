"""Fills the Jinja2 templates in templates/, which hold the report's HTML and its wording."""

import re

import jinja2

from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.outputs.rounding import measured


def _with_code(escaped: str) -> str:
    """Set as code what a message, already escaped, has between backticks."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escaped))


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("xpure.outputs.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.globals.update(measured=measured, LOW_PROBABILITY=LOW_PROBABILITY)
_ENVIRONMENT.filters["with_code"] = _with_code


def render(template: str, /, **values: object) -> str:
    """Return the HTML of a template, which is empty if it has nothing to show.

    All text in the values is escaped. A name that they lack is an error.
    """
    return _ENVIRONMENT.get_template(template).render(values).strip()
