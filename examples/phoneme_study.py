"""The paper's comparison on the phoneme data: 150 training and 250 test curves per class.

    python examples/phoneme_study.py FILE --repeats 100

FILE is https://hastie.su.domains/ElemStatLearn/datasets/phoneme.data, plain or gzipped. Run the
same command again to resume. Needs the `sklearn` and `plot` extras.
"""

from comparison.run import arguments, run

import fknn_jax as fk

if __name__ == "__main__":
    parser = arguments(__doc__, "phoneme_study")
    parser.add_argument("file")
    args = parser.parse_args()
    data = fk.io.read(args.file, label="g")
    run(data.x, data.y, fk.presets.phoneme(), 150, 250, args)
