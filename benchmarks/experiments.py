"""The experiments of Yee and others, and of Bröcker. It rewrites them in docs/papers.md."""

import matplotlib.pyplot as plt
import numpy as np

import autoregression
import bayesrx
import chaos
from bayesrx import analysis
from pages import DOCS, rewrite, shown, table

GAUSSIAN = ("ekf", "ukf", "projection")


def yee():
    runs = autoregression.realisations()
    settings = [("acm_pf", "prior", n) for n in (50, 100, 200)]
    settings += [("acm_pf", "optimal", 10), ("acm_pf", "optimal", 50)]
    settings += [("emkf", "prior", 50), ("emkf", "optimal", 10)]
    configs = {
        (f"`{kind}`, {proposal}", n): {"kind": kind, "proposal": proposal}
        for kind, proposal, n in settings
    }
    configs["`particle`, no `rescue`", 50] = {"kind": "particle", "rescue": False}
    configs["`particle`", 50] = {"kind": "particle"}
    rows = []
    for (name, count), config in configs.items():
        errors = autoregression.errors(config | {"particles": count}, *runs)
        rows.append([name, count, shown(errors.mean(), 3), shown(np.median(errors), 3)])
    return table(["filter", "particles", "mean", "median"], rows)


def henon():
    levels, rows = (-10, 0, 10, 20, 30, 40), []
    configs = {f"`{kind}`": {"kind": kind} for kind in (*GAUSSIAN, "grid", "particle")}
    for variant in ("limited_memory", "evolutionary"):
        configs[f"`{variant}`"] = {"kind": "particle", "variant": variant}
    for name, config in configs.items():
        gains = [[chaos.henon_gain_db(config, snr, seed) for seed in range(5)] for snr in levels]
        rows.append([name, *(f"{gain:.1f}" for gain in np.median(gains, axis=1))])
    return table(["SNR, dB", *map(str, levels)], rows)


def lorenz():
    samples, times, states = chaos.lorenz()
    rows = [["truth", "10", "28", "2.667", ""]]
    for kind in (*GAUSSIAN, "particle"):
        config = {"kind": kind, "model": chaos.UNKNOWN_LORENZ}
        out = bayesrx.create(config, 50).process(samples, times)
        last = zip(out["state"][-1, 3:], np.sqrt(out["state_var"][-1, 3:]), strict=True)
        miss = np.std((out["state"][:, 0] - states[:, 0])[500:])
        rows.append([f"`{kind}`", *(f"{x:.3f} ± {s:.3f}" for x, s in last), shown(miss, 2)])
    return table(["", "sigma", "rho", "beta", "error in x"], rows)


def neuron():
    (samples, voltage), rows = chaos.neuron(), []
    for kind in GAUSSIAN:
        out = bayesrx.create({"kind": kind, "model": chaos.UNKNOWN_NEURON}, 10).process(samples)
        a0 = f"{out['state'][-1, 3]:.2f} ± {out['state_var'][-1, 3] ** 0.5:.2f}"
        rows.append([f"`{kind}`", shown(np.std((out["state"][:, 0] - voltage)[1_000:]), 2), a0])
    return table(["", "error in the voltage", "a0, which is −2.19"], rows)


def keyed(snr_db, offset=0.3, grid=400):
    """The config that knows its noise, the samples, and the measured bit error rate."""
    samples, truth = bayesrx.simulate.create(
        {"kind": "csk", "offset": offset, "snr_db": snr_db}
    ).read(20_000)
    config = {"kind": "csk", "offset": offset, "grid": grid, "lag": 0}
    config["noise_var"] = np.var(samples - truth["state"])
    return (
        config,
        samples,
        np.mean(bayesrx.create(config).process(samples)["bits"] != truth["bits"]),
    )


def draw_keying():
    levels = range(0, 31, 5)
    figure, (grids, offsets, exponents) = plt.subplots(
        1, 3, figsize=(12, 3.6), layout="constrained"
    )
    for grid in (100, 400, 1_600, 6_400):
        grids.semilogy(
            levels, [keyed(s, grid=grid)[2] / 0.5 for s in levels], label=f"{grid} cells"
        )
    runs = [keyed(snr) for snr in levels]
    foreseen = [analysis.bit_error_bound(c, y[:5_000], 2).estimate / 0.5 for c, y, _ in runs]
    grids.plot(levels, foreseen, "k.", label="foreseen, with no message")
    for offset in np.arange(0.3, 0.71, 0.05).round(2):
        rates = [keyed(snr, offset)[2] / 0.5 or np.nan for snr in levels]
        offsets.semilogy(levels, rates, ".-", label=f"B = {offset}")
    exponents.plot(levels, [analysis.lyapunov_exponent(c, y[:5_000]) for c, y, _ in runs], ".-")
    grids.set(title="a) Grids, at B = 0.3", ylabel="bit error rate / 0.5")
    offsets.set(title="b) Offsets, with 400 cells", ylabel="bit error rate / 0.5")
    exponents.set(title="c) The filter's Lyapunov exponent", ylabel="a step")
    for axis in (grids, offsets, exponents):
        axis.set_xlabel("SNR (dB)")
        axis.grid(alpha=0.25)
    grids.legend(fontsize=8)
    offsets.legend(fontsize=7, ncols=2)
    figure.savefig(DOCS / "keying.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    rewrite("papers.md", yee, henon, lorenz, neuron)
    draw_keying()
