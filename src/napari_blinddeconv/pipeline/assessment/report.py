"""One HTML page that needs no other file and runs no script. All text in it is escaped."""

import base64
import io
import json
from collections.abc import Iterable, Mapping
from html import escape
from itertools import starmap
from typing import Any

from PIL import Image

from napari_blinddeconv.pipeline.assessment.methods import methods_of
from napari_blinddeconv.pipeline.results import Result

_HEAD = """<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; color: #1c1e21 }
h1, p, li, td { overflow-wrap: anywhere } pre { white-space: pre-wrap }
figure { display: inline-block; vertical-align: top; margin: 0 1% 1em 0; width: 48% }
figure:nth-child(n + 3) { width: 31.5% } img { width: 100%; image-rendering: pixelated }
figcaption { font-size: 14px } td, th { text-align: left; padding: 2px 2em 2px 0; border-bottom: 1px solid #ddd }
table { border-collapse: collapse } .doubtful { background: #fde8e8; border-left: 4px solid #c62828; padding: .6em }
</style>"""
_MEASURED = {"stars": "the brightest points", "edges": "edges"}
_CHECKS = {"light": "Light is kept", "halos": "No dark halos", "rings": "No rings", "residual": "A plain residual"}


def page(
    result: Result,
    figures: Mapping[str, Any],
    pictures: list[Mapping[str, Image.Image]],
    together: Mapping[str, Image.Image],
) -> str:
    """`pictures` are by channel, each under its caption. Several channels are first shown `together`."""
    title = f"Deconvolution of {result.name or 'an image'}"
    parts = [_HEAD, _tag("title", title), "</head><body>", _tag("h1", title)]
    if result.doubtful or any("failed" in each["checks"].values() for each in figures["channels"]):
        parts.append('<p class="doubtful">This result is doubtful. Compare it with the input before you use it.</p>')
    parts += [_tag("h2", "Warnings"), _listed(result.warnings) if result.warnings else _tag("p", "None.")]
    names = result.metadata.get("channel_names", ())
    if together:
        parts += [_tag("h2", "All channels"), "<div>", *starmap(_figure, together.items()), "</div>"]
    for index, (own, shown) in enumerate(zip(figures["channels"], pictures, strict=True)):
        name = names[index] if len(names) == len(pictures) else f"Channel {index}"
        parts.append(_tag("h2", name if len(pictures) > 1 else "Before and after"))
        parts += ["<div>", *starmap(_figure, shown.items()), "</div><table>"]
        parts += [f"<tr>{_tag('th', label)}{_tag('td', value)}</tr>" for label, value in rows_of(own)]
        parts.append("</table>")
    paragraph, papers = methods_of(result)
    parts += [_tag("h2", "Methods"), _tag("p", paragraph), _tag("h2", "References"), _listed(papers)]
    parts += ["<details><summary>Recipe</summary>", _tag("pre", json.dumps(result.recipe["options"], indent=1))]
    return "\n".join([*parts, "</details></body></html>"])


def rows_of(figures: Mapping[str, Any]) -> list[tuple[str, str]]:
    """One channel's figures in words."""
    rows = []
    if "noise" in figures:
        unit, word = ("um", "µm") if figures["resolution_before_um"] else ("px", "pixels")
        if "resolution_before_arcsec" in figures:
            unit, word = "arcsec", "arcseconds"
        for when in ("before", "after"):
            widths = " x ".join("?" if w is None else f"{w:.3g}" for w in figures[f"resolution_{when}_{unit}"])
            rows.append((f"FWHM of {_MEASURED[figures['resolution_of']]} {when}", f"{widths} {word}"))
        rows += [
            ("Light kept", "?" if figures["light_kept"] is None else f"{figures['light_kept']:.1%}"),
            ("Noise of the input", f"{figures['noise']:.3g}"),
            ("Residual, in units of the noise", f"{figures['residual_rms']:.2f}"),
        ]
    if "median_error" in figures:
        rows.append(("Median standard error", f"{figures['median_error']:.3g}"))
    rows.append(("Pixels left out", ", ".join(f"{count:,} {cause}" for cause, count in figures["left_out"].items())))
    return rows + [(_CHECKS[name], outcome) for name, outcome in figures["checks"].items()]


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _listed(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _figure(caption: str, picture: Image.Image) -> str:
    stored = io.BytesIO()
    picture.save(stored, "PNG")
    source = f"data:image/png;base64,{base64.b64encode(stored.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}">{_tag("figcaption", caption)}</figure>'
