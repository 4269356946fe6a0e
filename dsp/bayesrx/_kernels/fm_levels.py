"""An FM signal's carrier and noise power, frame by frame, from its envelope."""

import math

from bayesrx._arrays import Array, Floats
from bayesrx._kernels import envelope
from bayesrx._kernels.elementary import cos, sin, wrap
from bayesrx._kernels.jit import kernel, reducing_kernel

STATE = f"carrier open struck alike {envelope.FIELDS}"
PROBES = 45  # samples a frame from which its usual level is judged

# A frame's levels: the carrier's power in it; the noise power; their ratio over a few frames; the
# share of its samples that came; whether there is a carrier; whether the squelch is open.
CARRIER, NOISE, STEADY_SNR, PRESENT, HEARD, OPEN, COLUMNS = range(7)

_APART = 4  # samples over which the channel's noise forgets itself, and a fade does not
_NOISE_FRAMES, _CARRIER_FRAMES = 40, 5  # how long each is averaged
_GOLDEN = (math.sqrt(5) - 1) / 2
_IMPULSIVE = 0.002  # a share of unusual samples that Gaussian noise does not reach
_SQUELCH_SLACK = 2.0  # an open squelch closes this factor lower, so that it does not chatter


@kernel
def _median(values: Floats) -> float:
    """Of a few values, which it sorts in place."""
    for n in range(1, len(values)):
        value, place = values[n], n
        while place > 0 and values[place - 1] > value:
            values[place], place = values[place - 1], place - 1
        values[place] = value
    middle: float = values[len(values) // 2]
    return middle


@kernel
def _usual_sizes(size: Floats, work: Floats) -> tuple[float, float]:
    """The range outside which a sample was hit by an impulse. Noise alone stays well inside."""
    count = 0
    for n in range(PROBES):
        # Unevenly spaced, so that the ripple of a steady tone cannot keep step with them.
        work[count] = size[int(n * _GOLDEN % 1 * len(size))]
        count += work[count] >= 0
    if count < PROBES // 2:
        return 0.0, math.inf
    probes = work[:count]
    middle = _median(probes)
    for n in range(count):
        probes[n] = abs(probes[n] - middle)
    reach = 10 * _median(probes) + 1e-3 * middle
    return max(middle - reach, 0.0), middle + reach


@reducing_kernel
def _moments(size: Floats, low: float, high: float) -> tuple[float, float, float]:
    """The count, mean and variance of |y|², the last from changes too quick for a fade."""
    count = total = triples = change = 0.0
    for n in range(len(size)):
        usual = (size[n] >= low) & (size[n] <= high)
        count, total = count + usual, total + (size[n] ** 2 if usual else 0.0)
    middle, last = size[_APART:], size[2 * _APART :]
    for n in range(len(last)):
        a, b, c = size[n], middle[n], last[n]
        usual = (a >= low) & (a <= high) & (b >= low) & (b <= high) & (c >= low) & (c <= high)
        square = (a * a - 2 * b * b + c * c) ** 2
        triples, change = triples + usual, change + (square if usual else 0.0)
    return (count, total / count, change / (6 * triples)) if triples >= 16 else (0.0, 0.0, 0.0)


@reducing_kernel
def _present(size: Floats) -> float:
    count = 0.0
    for n in range(len(size)):
        count += size[n] >= 0
    return count / len(size)


@reducing_kernel
def _likeness(angle: Floats, size: Floats, high: float) -> float:
    """The size of the correlation between neighbouring samples, which white noise lacks."""
    real = imaginary = power = 0.0
    later, later_size = angle[1:], size[1:]
    for n in range(len(later)):
        usual, turned = (size[n] <= high) & (later_size[n] <= high), wrap(later[n] - angle[n])
        weight = size[n] * later_size[n] if usual else 0.0
        real, imaginary = real + weight * cos(turned), imaginary + weight * sin(turned)
        power += size[n] ** 2 if usual else 0.0
    return math.hypot(real, imaginary) / (power + 1e-300)


@kernel
def measure(
    state: Array,
    angle: Floats,
    size: Floats,
    likeness: float,
    threshold: float,
    work: Floats,
    levels: Floats,
) -> None:
    """Fill in each frame's levels. The squelch opens at a signal to noise of `threshold`.

    `likeness` is the correlation that the channel filter gives neighbouring samples of noise.
    """
    s, hop = state[0], size.shape[1]
    for frame in range(len(size)):
        (low, high), present = _usual_sizes(size[frame], work), _present(size[frame])
        count, power, spread = _moments(size[frame], low, high)
        if count < present * hop / 2:  # what most samples do is not unusual
            high = math.inf
            count, power, spread = _moments(size[frame], 0.0, high)
        if count:
            envelope.absorb(s, count, power, spread, _NOISE_FRAMES * hop, 1.0, True)
            s.struck += (min(present - count / hop, 0.02) - s.struck) / _NOISE_FRAMES
        share = envelope.carrier_share(s, 0.0)
        # Impulses too small to leave out pass for noise, and hide a weak carrier. Its likeness
        # from sample to sample is a floor under it; but filtered noise has that too.
        if count and s.struck > _IMPULSIVE and share < 0.8:
            alike = (_likeness(angle[frame], size[frame], high) - likeness) / (1 - likeness)
            s.alike += (alike - s.alike) * max(count / s.averaged, 1 / _CARRIER_FRAMES)
            share = min(max(share, s.alike), 0.8)
        noise = (1 - share) * s.power + 1e-150
        if count:
            pull = max(count / s.averaged, 1 / _CARRIER_FRAMES)
            s.carrier = (1 - pull) * s.carrier + pull * (power - noise)
        snr = max(s.carrier / noise, 1e-3)
        # Over a short time, noise alone looks like a weak carrier: this is as much as it can fake.
        heard = count > 0 and snr / (1 + snr) > min(math.sqrt(8 / math.sqrt(s.averaged + 1)), 0.8)
        if count:
            s.open = heard and snr * (_SQUELCH_SLACK if s.open else 1.0) > threshold
        out = levels[frame]
        out[CARRIER], out[NOISE], out[STEADY_SNR] = max(power - noise, 0.03 * noise), noise, snr
        out[PRESENT], out[HEARD], out[OPEN] = present, heard, s.open if threshold else 1.0
