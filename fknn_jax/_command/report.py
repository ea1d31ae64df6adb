"""One HTML page that needs no other file and runs no script."""

import base64
import io
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import fknn_jax as fk
from fknn_jax._inspection.validation import describe_validation
from fknn_jax._model.summary import describe
from fknn_jax._runtime.extras import require
from fknn_jax._runtime.tables import as_html

PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
p {{ margin: .3rem 0 }}
table {{ border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto; overflow-wrap: normal }}
th, td {{ padding: .2rem .8rem; border-bottom: 1px solid #ddd }}
img {{ max-width: 100%; width: 29rem }}
img.wide {{ width: 100% }}
footer {{ color: #666; margin-top: 2rem }}
</style>
</head>
<body>
<h1>{title}</h1>
<h2>Curves</h2>
{curves}
<h2>Features</h2>
{features}
<h2>Validation</h2>
{validation}
<footer>RFI is a feature's share of the model's weights. The validation repeats the whole fit without
each fold. Made with fknn_jax {version}.</footer>
</body>
</html>
"""  # noqa: E501


def report(model: fk.Model, validation: fk.Validation, title: str) -> str:
    grids = model.ensemble.grids
    curves = [name for name in fk.importance_by(model, "covariate") if len(grids[name]) > 1]
    overview = partial(fk.plot.channels, model), "Importance by channel and position"
    shown = [
        (i, own)
        for i, own in enumerate(validation.features)
        if own.named and own.covariate in curves
    ]
    return PAGE.format(
        title=escape(title),
        curves=(_picture(*overview, wide=True) if len(curves) > 1 else "")
        + "".join(
            _picture(partial(fk.plot.curves, model, name), "The curves by class", wide=True)
            for name in curves[:6]
        ),
        features=as_html(describe(model, 10))
        + "".join(_picture(partial(fk.plot.feature, model, i), own.name) for i, own in shown[:4]),
        validation=as_html(describe_validation(validation))
        + _picture(partial(fk.plot.confusion, validation), "The confusion matrix")
        + _picture(partial(fk.plot.calibration, validation), "Accuracy against confidence"),
        version=fk.__version__,
    )


def _picture(draw: Callable[..., Any], description: str, wide: bool = False) -> str:
    size = (10, 4) if wide else (5.2, 3.8)
    figure, content = (
        require("matplotlib.figure", "plot").Figure(size, layout="constrained"),
        io.BytesIO(),
    )
    draw(ax=figure.add_subplot())
    figure.savefig(content, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return f'<img class="{"wide" * wide}" alt="{escape(description)}" src="{source}">'
