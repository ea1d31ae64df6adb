"""Shared by the benchmarks: alternating timers, a compile clock, and the phoneme data."""

import argparse
import statistics
import time

import numpy as np


def alternate(jobs, rounds):
    """Run each job once to warm up, then all in turn. Returns {name: (first, median, result)}."""
    times, results = {name: [] for name in jobs}, {}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            time.sleep(0.2)  # Lets the last job's worker threads stop spinning.
            start = time.perf_counter()
            results[name] = job()
            times[name].append(time.perf_counter() - start)
    return {name: (t[0], statistics.median(t[1:]), results[name]) for name, t in times.items()}


class CompileClock:
    """The wall time during which at least one thread was tracing, lowering or compiling."""

    def __init__(self):
        import jax

        self.spans = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event, start, end, **details):
        if "/compile/" in event:
            self.spans.append((start, end))

    @property
    def seconds(self):
        total, covered = 0.0, 0.0
        for start, end in sorted(self.spans):
            total += max(0.0, end - max(start, covered))
            covered = max(covered, end)
        return total


def phoneme_from_arguments(description):
    import fknn_jax as fk

    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("file", help="the phoneme CSV")
    data = fk.io.read(parser.parse_args().file, label="g")
    return data.x, np.unique(data.y, return_inverse=True)[1]


def paper_split(codes):
    import fknn_jax as fk

    return fk.study.draw_splits(0, codes, train=150, test=250, repeats=1)[0]


def scaled_posteriors(x, codes, n_classes):
    """The phoneme preset's distinct members, scaled as `fit` scales them."""
    import jax

    import fknn_jax as fk

    w = np.unique(np.asarray(fk.posteriors(fk.presets.phoneme(), x, codes, n_classes)), axis=2)
    return jax.device_put(np.ascontiguousarray(w / np.sqrt(2 * w.var(axis=1, ddof=1).mean(axis=0))))
