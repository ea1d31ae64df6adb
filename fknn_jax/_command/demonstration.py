"""The demonstration that `fknn` runs when it is given no file."""

import fknn_jax as fk


def demonstrate() -> None:
    """Fit a model to simulated cell chip data, and print its summary and held-out scores."""
    print("Simulated cell chip data (not measurements): 120 runs, 2 sensors, 89 points.")
    print("The simulated drug acts from about minute 220 to minute 400.\n", flush=True)
    x, y, _ = fk.datasets.simulate_cell_chip()
    model = fk.fit(
        x[:90], y[:90], ensemble=fk.presets.cell_chip(), penalty=fk.Lasso(), select="aic"
    )
    print(fk.summary(model, top=8))
    brier = fk.brier_score(y[90:], fk.predict_proba(model, x[90:]), model.classes)
    mcr = fk.misclassification_rate(y[90:], fk.predict(model, x[90:]))
    print(f"\nOn 30 held-out runs: Brier score {brier:.4f}, misclassification rate {mcr:.3f}")
