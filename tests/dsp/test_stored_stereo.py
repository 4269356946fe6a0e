"""A stored snapshot with stereo, the notch and the squelch carries on. Never replace its file."""

import gzip
from pathlib import Path

import bayesrx
from broadcast import broadcast
from signals import fit_tone


def test_format_1():
    blob = (Path(__file__).with_name("snapshots") / "fm-stereo.1.gz").read_bytes()
    rx = bayesrx.restore(gzip.decompress(blob))
    assert rx.next_index == 54_321
    samples = broadcast({1_000: 1}, {}, 250_000, 0.3, offset_hz=10_000, cnr_db=35) + 1
    left, right = rx.process(samples[54_321:])["audio"].T
    assert abs(fit_tone(left, 1_000, 0)[0]) > 0.85 and abs(fit_tone(right, 1_000, 0)[0]) < 0.015
