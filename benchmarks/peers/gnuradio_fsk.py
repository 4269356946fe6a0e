"""GNU Radio's quadrature demodulator with symbol sync, in many set-ups.

`fsk.py` runs this under the system's Python, which has the `gnuradio` package:
gnuradio_fsk.py INDEX SAMPLES_PER_SYMBOL FOLDER reads FOLDER/input.cf32, and writes one .f32 file of
soft bits for each set-up.
"""

import math
import sys
from itertools import product

from gnuradio import analog, blocks, digital, filter, gr

index, span, folder = float(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
TIMING = [
    ("gardner", digital.TED_GARDNER, 0.005),
    ("mueller", digital.TED_MUELLER_AND_MULLER, 0.005),
]
graph, kept = gr.top_block(), []
source = blocks.file_source(gr.sizeof_gr_complex, f"{folder}/input.cf32")

for beyond in (0.05, 0.2, 0.35, 0.55):  # symbol rates, from a tone to the filter's edge
    channel = filter.fir_filter_ccf(1, filter.firdes.low_pass(1, span, index / 2 + beyond, 0.4))
    demodulator = analog.quadrature_demod_cf(span / (math.pi * index))
    graph.connect(source, channel, demodulator)
    kept += [channel, demodulator]
    for limit, share in product((0.5, 0.9, 1.5, 100), (0.25, 0.5, 0.75, 1)):
        length = round(share * span)
        clicks = analog.rail_ff(-limit, limit)
        average = filter.fir_filter_fff(1, [1 / length] * length)
        graph.connect(demodulator, clicks, average)
        kept += [clicks, average]
        for name, detector, width in TIMING:
            sync = digital.symbol_sync_ff(
                detector, span, width, 1.0, 1.0, 0.02, 1, digital.constellation_bpsk().base()
            )
            path = f"{folder}/edge {beyond}, rail {limit}, average {share}, {name}.f32"
            kept += [sync, blocks.file_sink(gr.sizeof_float, path)]
            graph.connect(average, *kept[-2:])
graph.run()
