"""Pieces of an HTML page. Text is escaped unless it is `Html` already."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1240px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 }
h2 { border-bottom: 1px solid #ccd2da; margin-top: 1.8em }
p, figcaption { max-width: 60em }
nav a { margin-right: 1.2em; color: #0b5c99; white-space: nowrap }
figure { margin: 1em 0 1.5em; break-inside: avoid }
img { max-width: 100% }
figcaption, .note { color: #535d6b; font-size: 14px }
summary { cursor: pointer; padding: .25em 0 }
details > details, details > .table { margin-left: 1em }
.table { overflow-x: auto; margin: .5em 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: 2px 10px; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e6e9ee }
th:first-child, td:first-child { text-align: left }
mark { background: #ffd9c2 }
pre { white-space: pre-wrap; background: #f5f6f8; padding: 1em }
.verdict { display: grid; grid-template-columns: 12em 1fr; margin: 1.2em 0; background: #f5f6f8 }
.verdict dt, .verdict dd { margin: 0; padding: .6em 1em; border-bottom: 2px solid white }
.verdict dt { font-weight: 600; border-left: 5px solid #8b96a5 }
.verdict dt.good { border-left-color: #009e73 }
.verdict dt.look { border-left-color: #d55e00 }
.verdict ul { margin: 0; padding-left: 1.2em }
@media (max-width: 600px) { .verdict { grid-template-columns: 1fr } }
"""


class Html(str):
    """Markup, as opposed to text."""


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *content: object, **attributes: str) -> Html:
    """An attribute that is a Python keyword takes a trailing underscore."""
    listed = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{join(*content)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("tr", *(tag("th", title) for title in titles))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body), class_="table")


def folded(title: object, *content: object, is_open: bool = False) -> Html:
    return tag("details", tag("summary", title), *content, **({"open": ""} if is_open else {}))


def picture(png: bytes, description: str, caption: str) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return tag(
        "figure",
        Html(f'<img alt="{escape(description)}" src="{source}">'),
        tag("figcaption", caption),
    )


def measured(value: float, error: float | None) -> str:
    """Rounded to two digits of the error."""
    if not error or not np.isfinite(error):
        return f"{value:.4g}".replace("-", "−")
    place = int(np.floor(np.log10(error))) - 1
    power = int(np.floor(np.log10(max(abs(value), error)))) if not -6 <= place <= 4 else 0
    numbers = (round(x, -place) / 10.0**power + 0.0 for x in (value, error))
    text = " ± ".join(f"{x:.{max(power - place, 0)}f}" for x in numbers)
    return (f"({text})e{power}" if power else text).replace("-", "−")


def page(title: str, *body: object) -> str:
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">{tag("title", title)}'
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style></head>\n'
        f"{tag('body', *body)}</html>\n"
    )
