"""A long use of a receiver, to be run on the library and on a client whose service is failing."""

import numpy as np

import bayesrx
from signals import join

CONFIGS = {
    "pll": ({"kind": "pll"}, [{"order": 3}, {"update": "ekf"}, {"loop_bandwidth_hz": 30}]),
    "fm": ({"kind": "fm"}, [{"deemphasis_us": 50}, {"channel": {"offset_hz": 90}}]),
    "csk": ({"kind": "csk", "grid": 32, "lag": 2}, [{"lag": 1}, {"grid": 40}]),
}


def calls(kind, seed, count):
    """(method, arguments) pairs: blocks, pipelined blocks, gaps and retunes, and then a flush."""
    rng, source = np.random.default_rng(seed), bayesrx.simulate.create({"kind": kind, "seed": seed})
    retunes = CONFIGS[kind][1]
    for number in range(count):
        if number % 9 == 4:
            yield "retune", [retunes[number // 9 % len(retunes)]]
        elif number % 9 == 7:
            yield "skip", [int(rng.integers(3_000))]
        elif number % 3:
            samples = source.read(int(rng.integers(40_000)))[0]
            yield (
                "process",
                [samples.astype(np.result_type(samples, float)) if number % 2 else samples],
            )
        else:
            yield "stream", [[source.read(int(rng.integers(3_000)))[0] for _ in range(12)]]
    yield "flush", []


def play(rx, kind, seed, count, before_each=lambda number: None):
    parts = []
    for number, (method, arguments) in enumerate(calls(kind, seed, count)):
        before_each(number)
        if method == "stream":
            parts += getattr(rx, "stream", lambda blocks: map(rx.process, blocks))(*arguments)
        elif (rows := getattr(rx, method)(*arguments)) is not None:
            parts.append(rows)
    return join(parts)


def unbroken(kind, seed, count):
    return play(bayesrx.create(CONFIGS[kind][0], 48_000), kind, seed, count)
