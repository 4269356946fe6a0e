"""The library's speed on one core."""

import numpy as np

import bayesrx
from timing import samples_per_second, use_one_core


def row(title, source, count, changes, real_time=False):
    source = bayesrx.simulate.create(source)
    samples, rate = source.read(count)[0], source.sample_rate
    speed = samples_per_second({**source.receiver, **changes}, samples, rate)
    print(
        f"{title:<48}{speed / 1e6:8.2f} MS/s"
        + (f"{speed / rate:8.1f} × real time" if real_time else "")
    )


def main():
    use_one_core()
    bayesrx.warm_up()
    for update in ("gaussian", "ekf", "moment"):
        row(
            f"pll, {update}, order 2",
            {"kind": "pll", "process_var": 1e-12},
            4_000_000,
            {"update": update},
        )
    noise = np.random.default_rng(0).standard_normal(4_000_000, np.float32).view(np.complex64)
    speed = samples_per_second({"kind": "pll", "update": "gaussian"}, noise, 48_000)
    print(f"{'pll, gaussian, searching an empty band':<48}{speed / 1e6:8.2f} MS/s")
    for grid, lag in [(100, 0), (400, 0), (400, 4)]:
        row(f"csk, grid {grid}, lag {lag}", {"kind": "csk"}, 100_000, {"grid": grid, "lag": lag})
    for method in ("discriminator", "gaussian"):
        for mode, rate in [("narrow", 48_000), ("wide", 384_000)]:
            source = {"kind": "fm", "mode": mode}
            row(f"fm, {method}, {mode}, {rate:,} S/s", source, 4 * rate, {"method": method}, True)
    for mode, rate, weak in [("narrow", 48_000, 2), ("wide", 384_000, 0)]:
        for cnr_db in (weak, 30):
            source = {"kind": "fm", "mode": mode, "cnr_db": cnr_db}
            row(f"fm, mixture, {mode}, {rate:,} S/s, CNR {cnr_db} dB", source, 4 * rate, {}, True)
    source = {"kind": "fm", "sample_rate": 2.4e6, "offset_hz": 300e3}
    row(
        "fm, discriminator, narrow, 2,400,000 S/s",
        source,
        4_800_000,
        {"method": "discriminator"},
        True,
    )


if __name__ == "__main__":
    main()
