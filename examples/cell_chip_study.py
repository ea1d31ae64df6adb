"""The paper's comparison on simulated cell chip data: 90 training and 30 test runs.

    python examples/cell_chip_study.py --repeats 100 [--data FILE.npz]

The paper's measurements are not public. If you have them, save `x` of shape (n, 2, 89), with ISFET
before IDES, and the labels `y` with numpy.savez, and pass --data. Needs the `sklearn` and `plot`
extras.
"""

import numpy as np
from comparison.run import arguments, run

import fknn_jax as fk

if __name__ == "__main__":
    parser = arguments(__doc__, "cell_chip_study")
    parser.add_argument("--data", help="real measurements, instead of the simulation")
    args = parser.parse_args()
    if args.data:
        with np.load(args.data) as measured:
            x, y = measured["x"], measured["y"]
    else:
        print("Simulated cell chip data, not the paper's measurements.")
        x, y, _ = fk.datasets.simulate_cell_chip()
    sizes = dict(zip(*np.unique(y, return_counts=True), strict=True))
    test = {label: round(size / 4) for label, size in sizes.items()}
    train = {label: size - test[label] for label, size in sizes.items()}
    run(x, y, fk.presets.cell_chip(), train, test, args)
