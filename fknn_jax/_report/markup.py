"""HTML for the report: its skeleton, its style sheet and embedded images. It has no scripts."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

from fknn_jax._runtime.extras import require

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The report's Content-Security-Policy, which allows only embedded images and inline styles."""
_MISSING_GLYPH = r"Glyph \d+ |Matplotlib currently does not support"
"""The start of the warnings with which Matplotlib says that its font lacks a character."""
DOTS_PER_INCH = 150
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: anywhere;
       max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.1rem; color: #555 }
h2 { margin: 2rem 0 .5rem; font-size: 1.3rem }
h3 { margin: 1.2rem 0 .2rem; font-size: 1.05rem }
p { margin: .4rem 0 }
#verdict { border-left: .3rem solid #357; padding-left: 1rem }
#verdict h2 { margin-top: 1rem; font-size: 1.6rem }
.caution { background: #fff3d6; border: 1px solid #d9a520; padding: .4rem .7rem }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto;
        overflow-wrap: normal }
th, td { padding: .15rem .6rem; border-top: 1px solid #ddd; vertical-align: top }
th, .note td { border: 0 }
th, td[style$="right"] { white-space: nowrap }
img { max-width: 100%; width: 25.5rem; vertical-align: top }
img.wide { width: 100% }
@page { margin: 18mm }
@media print {
  body { font-size: 10pt; margin: 0; padding: 0; max-width: none }
  table { display: table; overflow-wrap: anywhere }
  img { width: 49% }
  h2, h3, p:has(+ table) { break-after: avoid }
  article, table, img, #training-record, #methods { break-inside: avoid }
}
"""


def document(title: str, sections: list[str]) -> str:
    """Return a complete HTML page with the given title and sections, which are HTML already."""
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *sections,
            "</body>\n</html>\n",
        ]
    )


def section(name: str, heading: str, content: str) -> str:
    """Wrap HTML `content` in a section with the id `name`, or return "" if there is no content."""
    if not content:
        return ""
    return f'<section id="{name}">\n<h2>{escape(heading)}</h2>\n{content}\n</section>'


def picture(draw: Callable[..., Any], description: str, size: tuple[float, float]) -> str:
    """Call `draw(ax=...)` on a new Matplotlib figure, and return it as an embedded `<img>` tag.

    The image is a PNG, or an SVG if Matplotlib's font lacks some character, as with Chinese labels.
    `description` is the alternative text, and `size` the width and height in inches. A figure wider
    than 6 inches fills the page's width, and two narrower ones fit side by side.
    """
    figure = require("matplotlib.figure", "plot").Figure(size, DOTS_PER_INCH, layout="constrained")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        draw(ax=figure.add_subplot())
        # With a layout still to be computed, saving would draw the whole figure twice.
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", _MISSING_GLYPH)
            source = _data_url(figure, "png", "image/png")
    except UserWarning:  # In an SVG file, the browser draws the text with its own fonts.
        as_text = require("matplotlib", "plot").rc_context({"svg.fonttype": "none"})
        with as_text, warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISSING_GLYPH)
            source = _data_url(figure, "svg", "image/svg+xml")
    css_class = "wide" if size[0] > 6 else ""
    return f'<img class="{css_class}" alt="{escape(description)}" src="{source}">'


def _data_url(figure: Any, file_format: str, media_type: str) -> str:
    content = io.BytesIO()
    # Light compression is much quicker, and makes these plain pictures only a little larger.
    options = {"pil_kwargs": {"compress_level": 3}} if file_format == "png" else {}
    figure.savefig(content, format=file_format, dpi=DOTS_PER_INCH, **options)
    return f"data:{media_type};base64,{base64.b64encode(content.getvalue()).decode()}"
