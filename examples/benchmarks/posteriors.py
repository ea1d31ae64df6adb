"""Leave-one-out posteriors of the phoneme preset, against scikit-learn's neighbour search."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_peer
from timing import alternate, paper_split, phoneme_from_arguments

import fknn_jax as fk


@jax.jit
def product_and_minimum(features):
    blocks = features.reshape(-1, 64, features.shape[1])
    return jax.lax.map(lambda block: (features @ block.T).min(axis=0), blocks)


def compare(x, codes, rounds):
    ensemble = fk.presets.phoneme()
    wide = [f for _, f in numpy_peer.features(x) if f.shape[1] > 1]
    padded = [jnp.asarray(np.resize(f, (-(-len(f) // 64) * 64, f.shape[1]))) for f in wide]
    timed = alternate(
        {
            "fknn_jax": lambda: fk.posteriors(ensemble, x, codes, 5).block_until_ready(),
            "scikit-learn": lambda: numpy_peer.posteriors(x, codes),
            "floor": lambda: jax.block_until_ready([product_and_minimum(f) for f in padded]),
        },
        rounds,
    )
    (first, ours, w), (_, peer, expected), (_, floor, _) = timed.values()
    same = np.isclose(w[:, :, 204], expected[:, :, 3], atol=1e-6).all(axis=1).mean()
    print(
        f"n = {len(x)}: fknn_jax {ours:.3f} s (first call {first:.1f} s), "
        f"scikit-learn {peer:.3f} s: {peer / ours:.1f}× faster. "
        f"Products and minima alone take {floor:.3f} s: {ours / floor:.1f}× that floor. "
        f"Eucl at k = 21 agrees on {same:.2%} of the cases."
    )


if __name__ == "__main__":
    x, codes = phoneme_from_arguments(__doc__)
    train = paper_split(codes)[0]
    compare(x[train], codes[train], rounds=9)
    compare(x, codes, rounds=3)
