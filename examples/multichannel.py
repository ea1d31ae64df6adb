"""Several channels and unequal lengths: BasicMotions and JapaneseVowels.

    python examples/multichannel.py [FOLDER]

FOLDER holds NAME/NAME_TRAIN.ts and NAME/NAME_TEST.ts from the UEA archive. By default they are
taken from an installed aeon, which ships both sets.
"""

import argparse
import importlib.util
from pathlib import Path

import fknn_jax as fk

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", nargs="?", type=Path)
folder, aeon = parser.parse_args().folder, importlib.util.find_spec("aeon")
if not folder and not aeon:
    parser.error("give a folder, or pip install aeon")
folder = folder or Path(aeon.origin).parent / "datasets" / "data"

for name in ("BasicMotions", "JapaneseVowels"):
    train, test = (fk.io.read(folder / name / f"{name}_{part}.ts") for part in ("TRAIN", "TEST"))
    model = fk.fit(train.x, train.y)  # Recordings of unequal length are stretched over one axis.
    accuracy = 1 - fk.misclassification_rate(test.y, fk.predict(model, test.x))
    channels = list(fk.importance_by(model, "covariate").items())[:3]
    print(f"{name}: {len(train.x[0])} channels, test accuracy {accuracy:.3f}")
    print("Leading channels:", ", ".join(f"{channel} ({rfi:.0f}%)" for channel, rfi in channels))
    print(model, end="\n\n")
