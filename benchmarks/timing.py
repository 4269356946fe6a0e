"""What the benchmarks share."""

import os
import time

import numpy as np

import bayesrx


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def samples_per_second(config, samples, rate, block=65_536, repeats=5):
    """The median of several runs through a new receiver, with all its usual outputs."""
    speeds = []
    for _ in range(repeats):
        rx = bayesrx.create(config, rate)
        began = time.perf_counter()
        for start in range(0, len(samples), block):
            rx.process(samples[start : start + block])
        speeds.append(len(samples) / (time.perf_counter() - began))
    return sorted(speeds)[repeats // 2]


def interleave(runs, check, rounds=7):
    """Print each run's time for a row, beside the first's. `check` is given every answer."""
    seconds, first = {name: [] for name in runs}, next(iter(runs))
    best = runs[first]()
    for _ in range(rounds):
        for name, run in runs.items():
            began = time.perf_counter()
            found = run()
            seconds[name].append((time.perf_counter() - began) / len(found))
            check(name, found, best[: len(found)])
    for name, each in seconds.items():
        low, middle, high = np.percentile(np.divide(each, seconds[first]), [0, 50, 100])
        ratio = f"{middle:.1f} × {first} ({low:.1f} to {high:.1f})"
        print(f"  {name:<30} {np.median(each) * 1e6:9.3f} µs a step, {ratio}")
