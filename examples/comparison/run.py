"""Running the comparison split by split, with each result on disk so that a run can resume."""

import argparse
import contextlib
import hashlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import fknn_jax as fk
from comparison import methods, report


def arguments(description, folder):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100, help="the number of splits")
    parser.add_argument("--out", type=Path, default=Path(folder), help="for results and figures")
    parser.add_argument("--jobs", type=int, default=1, help="splits to run at once")
    return parser


def run(x, y, ensemble, train, test, args):
    splits = fk.study.draw_splits(0, y, train=train, test=test, repeats=args.repeats)
    claim(args.out, hashlib.sha256(x.tobytes() + np.asarray(y, str).tobytes()).hexdigest())
    files = [args.out / f"split_{index:03d}.npz" for index in range(args.repeats)]
    missing = [
        (file, split) for file, split in zip(files, splits, strict=True) if not file.exists()
    ]
    print(
        f"{len(files) - len(missing)} of {len(files)} splits are already in {args.out}",
        file=sys.stderr,
    )
    with workers(args.jobs) as each:
        for file in each(partial(run_split, x, y, ensemble), missing):
            print(f"finished {file.name}", file=sys.stderr)

    saved = [dict(np.load(file)) for file in files]
    results = {key: np.stack([split[key] for split in saved]) for key in saved[0]}
    report.print_tables(results, ensemble)
    report.draw(results, ensemble, args.out)


@contextlib.contextmanager
def workers(jobs):
    """A `map` over that many processes. Each gets its own cores, so they do not compete."""
    if jobs == 1:
        yield map
        return
    context = multiprocessing.get_context("spawn")
    ranks = context.Queue()
    for rank in range(jobs):
        ranks.put(rank)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(jobs, context, take_cores, (ranks, jobs)) as pool:
        yield pool.map


def take_cores(ranks, jobs):
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[ranks.get() % len(cores) :: jobs])


def claim(folder, fingerprint):
    """Never mix the results of different data in one folder."""
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / "data.sha256"
    if marker.exists() and marker.read_text() != fingerprint:
        sys.exit(f"{folder} holds results for other data; choose another with --out")
    marker.write_text(fingerprint)


def run_split(x, y, ensemble, task):
    file, split = task
    everything = methods.ours(ensemble) | methods.competitors(len(np.unique(y)) == 2)
    arrays = {}
    for name, scores in fk.study.evaluate(everything, x, y, [split]).items():
        arrays |= {f"brier:{name}": scores.brier[0], f"mcr:{name}": scores.mcr[0]}
        if name in methods.PENALTIES:
            arrays[f"rfi:{name}"] = scores.rfi[0]
    draft = file.with_suffix(".part.npz")
    np.savez(draft, **arrays)
    return draft.replace(file)
