"""The steps that every FM method shares, and the plain discriminator.

The message is the phase's step from the sample before, in radians. Arrays have one row a frame.
"""

import math

import numpy as np

from bayesrx._arrays import Array, Floats, Singles
from bayesrx._kernels import envelope
from bayesrx._kernels.elementary import wrap
from bayesrx._kernels.jit import kernel, reducing_kernel

LEVEL_STATE = f"carrier open {envelope.FIELDS}"
OFFSET_STATE = "offset weight total"
AUDIO_STATE = "smoothed gain"
CARRIER, NOISE, STEADY_SNR, PRESENT, OPEN, LEVELS = range(6)  # columns of a frame's levels

_APART = 4  # samples over which the channel's noise forgets itself, and a fade does not
_NOISE_FRAMES, _CARRIER_FRAMES, _OFFSET_FRAMES = 40, 5, 50  # how long each is averaged
_SQUELCH_SLACK = 2.0  # an open squelch closes this factor lower, so that it does not chatter
_GATE_ROWS = 96  # audio rows over which the squelch opens or closes


@reducing_kernel
def _moments(size: Floats) -> tuple[float, float, float]:
    """The count, mean and variance of |y|², the last from changes that are too quick for a fade."""
    count = total = pairs = change = 0.0
    for n in range(len(size)):
        present = size[n] >= 0
        count, total = count + present, total + (size[n] ** 2 if present else 0.0)
    earlier, later = size[:-_APART], size[_APART:]
    for n in range(len(later)):
        square = (later[n] ** 2 - earlier[n] ** 2) ** 2
        pairs, change = pairs + (square >= 0), change + (square if square >= 0 else 0.0)
    return (count, total / count, change / (2 * pairs)) if pairs >= 16 else (0.0, 0.0, 0.0)


@kernel
def measure(state: Array, size: Floats, squelch: float, levels: Floats) -> None:
    """Each frame's carrier and noise power, and whether their ratio opens the squelch."""
    s, hop = state[0], size.shape[1]
    for frame in range(len(size)):
        count, power, spread = _moments(size[frame])
        if count:
            envelope.absorb(s, count, power, spread, _NOISE_FRAMES * hop)
        noise = (1 - envelope.carrier_share(s, 0.0)) * s.power + 1e-150
        if count:
            pull = max(count / s.averaged, 1 / _CARRIER_FRAMES)
            s.carrier = (1 - pull) * s.carrier + pull * (power - noise)
        snr = max(s.carrier / noise, 1e-3)
        if count:
            # Noise alone looks like a weak carrier over a short time. That must not open it.
            sure = envelope.carrier_share(s, -3.0) > 0
            s.open = 1.0 if sure and snr * (_SQUELCH_SLACK if s.open else 1.0) > squelch else 0.0
        out = levels[frame]
        out[CARRIER], out[NOISE] = max(power - noise, 0.03 * noise), noise
        out[STEADY_SNR], out[PRESENT], out[OPEN] = snr, count / hop, s.open if squelch else 1.0


@kernel
def discriminate(last: Floats, angle: Floats, size: Floats, message: Floats) -> None:
    """Differences of the angle, or NaN. `last` is the angle and size of the sample before."""
    for frame in range(len(angle)):
        angles, sizes, out = angle[frame], size[frame], message[frame]
        out[0] = wrap(angles[0] - last[0]) if sizes[0] * last[1] > 0 else math.nan
        later, later_sizes, rest = angles[1:], sizes[1:], out[1:]
        for n in range(len(rest)):
            turned = wrap(later[n] - angles[n])
            rest[n] = turned if later_sizes[n] * sizes[n] > 0 else math.nan
        last[0], last[1] = angles[-1], sizes[-1]


@kernel
def remove_offset(
    state: Array, message: Floats, levels: Floats, scale: float, out: Singles, offsets: Floats
) -> None:
    """Subtract the message's running mean, which counts only while there is a carrier.

    The weight comes on gradually: a mean begun abruptly would carry part of a cycle for long.
    """
    s, hop = state[0], message.shape[1]
    offset, weight, total = s.offset, s.weight, s.total
    for frame in range(len(message)):
        carrier, noise = levels[frame, CARRIER], levels[frame, NOISE]
        wanted = (carrier / (carrier + noise)) ** 4 if noise > 0 else 0.0
        gone = levels[frame, PRESENT] > 0 and wanted * _OFFSET_FRAMES * hop < 0.05 * total
        kept, rise = 1 - 1 / (hop * (2 if gone else _OFFSET_FRAMES)), 1 / (2 * hop)
        weight = min(weight, wanted) if gone else weight
        for n in range(hop):
            deviation = message[frame, n] - offset
            if math.isnan(deviation):
                deviation = 0.0
            else:
                weight, total = weight + rise * (wanted - weight), total * kept + weight
                offset += deviation * (weight / (total + 1e-3))
            out[frame, n] = deviation * scale
        offsets[frame] = offset
    s.offset, s.weight, s.total = offset, weight, total


@kernel
def finish(
    state: Array, audio: Singles, pole: float, gates: Floats, inside: int, frame_rows: int
) -> None:
    """De-emphasise and squelch in place. The first row is `inside` rows into the first gate."""
    smoothed, gain, frame = state[0].smoothed, state[0].gain, 0
    for n in range(len(audio)):
        smoothed = pole * smoothed + (1 - pole) * (
            1e-30 if math.isnan(audio[n]) else audio[n] + 1e-30
        )
        gain = min(gain + 1 / _GATE_ROWS, 1.0) if gates[frame] else max(gain - 1 / _GATE_ROWS, 0.0)
        audio[n] = np.float32(smoothed * gain) if abs(smoothed) > 1e-20 else 0.0
        inside += 1
        if inside == frame_rows:
            frame, inside = frame + 1, 0
    state[0].smoothed, state[0].gain = smoothed, gain
