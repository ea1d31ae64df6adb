"""From a table of curves to a saved model and a figure.

    python examples/csv_to_figure.py [FILE] [--label COLUMN] [--out FOLDER]

Without FILE it first writes a CSV of simulated sensor curves, and draws the README's picture. It
needs the `plot` extra.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import fknn_jax as fk


def write_simulated(path):
    x, y, minutes = fk.datasets.simulate_cell_chip()
    rows = [
        ["treatment", *minutes.round(2)],
        *([label, *curve[0].round(3)] for label, curve in zip(y, x, strict=True)),
    ]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file", nargs="?")
parser.add_argument("--label")
parser.add_argument("--out", type=Path, default=Path())
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

data = fk.io.read(args.file or write_simulated(args.out / "simulated.csv"), label=args.label)
model = fk.fit(data.x, data.y, grid=data.grid, max_features=3)
print(model)
fk.save(model, args.out / "model.fknn")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=(1.7, 1), layout="constrained"
)
fk.plot.curves(model, ax=left)
fk.plot.feature(model, ax=right)
if not args.file:
    left.set(title="Simulated cell sensor: the drug arrives at about minute 220", xlabel="minutes")
    right.set(xlabel="minutes")
figure.savefig(args.out / "model.png", dpi=110)
print(f"Wrote {args.out / 'model.fknn'} and {args.out / 'model.png'}")
