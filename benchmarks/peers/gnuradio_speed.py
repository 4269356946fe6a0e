"""Times GNU Radio's flowgraphs for `receivers.py`, under the system's Python.

gnuradio_speed.py FOLDER reads FOLDER/input.cf32 into memory. For each flowgraph named on standard
input, it writes the end of the output to FOLDER/output.npy, and prints the seconds that it ran.
"""

import os
import sys
import time

import numpy as np
from gnuradio import analog, blocks, digital, fft, filter, gr

RATE, OFFSET, AUDIO = 2_400_000, 300_000, 48_000
FLAT, STOP, DEPTH_DB = 8_000, 10_400, 80  # our narrow channel's edges
KEPT = 48_000


def low_pass(rate, flat, stop):
    middle, kaiser = (flat + stop) / 2, fft.window.WIN_KAISER
    # GNU Radio's rule of thumb for the length gives too few taps for this depth with this window.
    depth = (DEPTH_DB - 7.95) / 14.36 * 22
    return filter.firdes.low_pass_2(1, rate, middle, stop - flat, depth, kaiser, 7.86)


def narrow_fm(*channel):
    return [*channel, analog.nbfm_rx(AUDIO, AUDIO, tau=7e-6, max_dev=5_000)], RATE // AUDIO


def translating(flat, stop):
    taps = low_pass(RATE, flat, stop)
    return filter.freq_xlating_fir_filter_ccf(RATE // AUDIO, taps, OFFSET, RATE)


def fsk(span=8):
    decisions = digital.constellation_bpsk().base()
    return [
        filter.fir_filter_ccf(1, filter.firdes.low_pass(1, span, 0.6, 0.4)),
        analog.quadrature_demod_cf(span / (np.pi * 0.5)),
        filter.fir_filter_fff(1, [1 / 6] * 6),
        digital.symbol_sync_ff(digital.TED_GARDNER, span, 0.005, 1.0, 1.0, 0.02, 1, decisions),
    ], span


GRAPHS = {
    "fsk": fsk,
    "pll_refout_cc": lambda: ([analog.pll_refout_cc(0.01, 1, -1)], 1),
    "pll_freqdet_cf": lambda: ([analog.pll_freqdet_cf(0.01, 1, -1)], 1),
    "one filter": lambda: narrow_fm(translating(FLAT, STOP)),
    "two filters": lambda: narrow_fm(
        translating(FLAT, AUDIO - STOP), filter.fir_filter_ccf(1, low_pass(AUDIO, FLAT, STOP))
    ),
}

folder, answers = sys.argv[1], os.fdopen(os.dup(1), "w")
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # its blocks print too
samples = np.fromfile(f"{folder}/input.cf32", np.complex64)
source = blocks.vector_source_c(samples)
for name in sys.stdin:
    (chain, decimation), graph = GRAPHS[name.strip()](), gr.top_block()
    sink = blocks.vector_sink_c() if name.strip().endswith("_cc") else blocks.vector_sink_f()
    size = sink.input_signature().sizeof_stream_item(0)
    skip = blocks.skiphead(size, len(samples) // decimation - KEPT)  # a vector sink is slow
    source.rewind()
    graph.connect(source, *chain, skip, sink)
    began = time.perf_counter()
    graph.run()
    seconds = time.perf_counter() - began
    np.save(f"{folder}/output.npy", sink.data())
    graph.disconnect_all()
    print(seconds, file=answers, flush=True)
