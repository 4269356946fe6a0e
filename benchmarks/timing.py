"""What the benchmarks share."""

import os
import time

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
