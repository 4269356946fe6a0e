"""From the message to audio: the audio filter, the change to 48 kHz, de-emphasis and squelch."""

import math
from fractions import Fraction

import numpy as np

from bayesrx._arrays import Array, Floats, Singles, record
from bayesrx._frontend.resampler import Resampler
from bayesrx._kernels import fm as kernel
from bayesrx._receivers.fm.method import FRAME_RATE
from bayesrx._state import Stateful

AUDIO_RATE = 48_000
_FRAME_ROWS = AUDIO_RATE // FRAME_RATE
_KEPT_FRAMES = 3  # more than the audio filter looks ahead


class Audio(Stateful):
    """Frame f is centred on time f/100, and its variance and squelch go to the rows around that."""

    saved = ("filter", "tail", "recent")

    def __init__(self, rate: int, edges_hz: tuple[float, float], deemphasis_us: float) -> None:
        self._rate, self._seconds = rate, deemphasis_us * 1e-6
        self._pole = math.exp(-1 / (AUDIO_RATE * self._seconds)) if self._seconds else 0.0
        edges = edges_hz[0] / rate, edges_hz[1] / rate
        self.filter = Resampler(Fraction(AUDIO_RATE, rate), edges, 1, self._correction)
        self.tail = record(kernel.AUDIO_STATE)
        self.recent = np.zeros((2, _KEPT_FRAMES))

    def response(self, cycles: Floats) -> Array:
        """From message to audio, within the band: the analogue de-emphasis, after undoing the
        droop and the half-sample delay of a difference of phases."""
        undone = np.exp(1j * np.pi * cycles) / np.sinc(cycles)
        return np.asarray(undone / (1 + 2j * np.pi * cycles * self._rate * self._seconds))

    def _correction(self, cycles: Floats) -> Array:
        """The part of `response` that the one-pole filter leaves to the resampler."""
        delay = np.exp(-2j * np.pi * cycles * self._rate / AUDIO_RATE)
        return np.asarray(self.response(cycles) * (1 - self._pole * delay) / (1 - self._pole))

    def process(
        self, message: Singles, variance: Floats, gate: Floats, next_frame: int
    ) -> tuple[Singles, Singles]:
        """Take the frames that end before `next_frame`; give audio and its variance."""
        frames = np.concatenate([self.recent, [variance, gate]], axis=1)
        self.recent[:] = frames[:, -_KEPT_FRAMES:]
        frame, inside = divmod(self.filter.made + _FRAME_ROWS // 2, _FRAME_ROWS)
        audio = self.filter.process(message[None])[0]
        first = frame - (next_frame - frames.shape[1])
        if len(audio) and not 0 <= first * _FRAME_ROWS <= frames.shape[
            1
        ] * _FRAME_ROWS - inside - len(audio):
            raise ValueError("the receiver's counts of frames and of audio rows disagree")
        kernel.finish(self.tail, audio, self._pole, frames[1, first:], inside, _FRAME_ROWS)
        spread = np.repeat(frames[0, first:].astype(np.float32), _FRAME_ROWS)
        return audio, spread[inside : inside + len(audio)]
