"""GNU Radio's FM receivers, each behind channel filters of several widths.

`sensitivity.py` runs this under the system's Python, which has the `gnuradio` package:
gnuradio_fm.py MODE RATE FOLDER reads FOLDER/input.cf32, and writes one .f32 file for each receiver.
"""

import sys

from gnuradio import analog, blocks, filter, gr

mode, rate, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
graph, kept = gr.top_block(), []
source = blocks.file_source(gr.sizeof_gr_complex, f"{folder}/input.cf32")
narrow = mode == "narrow"
decimation = 1 if narrow else rate // 384_000
inner, carson = rate // decimation, 16_000 if narrow else 180_000

for share in (0.55, 0.7, 0.85, 1.0, 1.2):
    taps = filter.firdes.low_pass(1, rate, share * carson / 2, carson / 8)
    channel = filter.fir_filter_ccf(decimation, taps)
    graph.connect(source, channel)
    if narrow:  # with so short a time constant, there is no de-emphasis
        receiver = analog.nbfm_rx(48_000, inner, tau=7e-6, max_dev=5_000)
    else:
        receiver = analog.wfm_rcv(inner, inner // 48_000)
    sink = blocks.file_sink(gr.sizeof_float, f"{folder}/receiver_{share}.f32")
    graph.connect(channel, receiver, sink)
    kept += [channel, receiver, sink]
    for width in (0.2, 0.4, 0.7):
        limit = 3.14 * carson / inner
        chain = [
            analog.pll_freqdet_cf(width, limit, -limit),
            filter.fir_filter_fff(inner // 48_000, filter.firdes.low_pass(1, inner, 18_000, 6_000)),
            blocks.file_sink(gr.sizeof_float, f"{folder}/pll_freqdet_{share}_{width}.f32"),
        ]
        graph.connect(channel, *chain)
        kept += chain
graph.run()
