"""The paper's three penalties on the phoneme data.

    python examples/phoneme.py FILE

FILE is https://hastie.su.domains/ElemStatLearn/datasets/phoneme.data, plain or gzipped.
"""

import argparse

import fknn_jax as fk

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file")
data = fk.io.read(parser.parse_args().file, label="g")
ensemble = fk.presets.phoneme()
[(train, test)] = fk.study.draw_splits(0, data.y, train=150, test=250, repeats=1)

for penalty in (fk.Lasso(), fk.ClassLasso(), fk.Cats()):
    print(
        fk.summary(fk.fit(data.x, data.y, ensemble=ensemble, penalty=penalty, select="aic"), top=4)
    )
    model = fk.fit(data.x[train], data.y[train], ensemble=ensemble, penalty=penalty, select="bic")
    brier = fk.brier_score(data.y[test], fk.predict_proba(model, data.x[test]))
    mcr = fk.misclassification_rate(data.y[test], fk.predict(model, data.x[test]))
    print(f"One of the paper's splits, with BIC: Brier score {brier:.4f}, MCR {mcr:.3f}\n")
