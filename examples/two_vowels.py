"""Find where the spectra of the vowels "aa" and "ao" differ, for speakers that are new.

python examples/two_vowels.py PHONEME_FILE [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import fknn_jax as fk

data = fk.io.read(sys.argv[1], label="g")
two = np.flatnonzero(np.isin(data.y, ["aa", "ao"]))[:500]
model = fk.fit(data.x[two], data.y[two], groups=data.columns["speaker"][two], max_features=3)
print(model, fk.validate(model), sep="\n\n")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=(1.7, 1), layout="constrained"
)
fk.plot.curves(model, ax=left).set(xlabel="frequency", ylabel="log-periodogram")
fk.plot.feature(model, ax=right).set(xlabel="frequency")
figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "model.png", dpi=100)
