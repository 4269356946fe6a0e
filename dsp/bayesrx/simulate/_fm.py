"""An FM station that repeats a message, with no pre-emphasis, in white noise."""

import math
from typing import Literal

import numpy as np
from pydantic import Field
from scipy import fft, ndimage

from bayesrx._arrays import Array, Rows
from bayesrx._config import ConfigError
from bayesrx._frontend.channel import check_frequency
from bayesrx._receivers.fm.audio import AUDIO_RATE
from bayesrx._receivers.fm.core import MODES
from bayesrx.simulate import _voice
from bayesrx.simulate._base import Settings, Simulator

_FINER = 4  # the phase is tabled this many times as finely as the audio


class StationSettings(Settings):
    cnr_db: float = Field(15, ge=-100, le=300)
    mode: Literal["narrow", "wide"] = "narrow"
    message: Literal["voice", "tone"] = "voice"
    tone_hz: int = Field(1_000, ge=1, le=15_000)
    offset_hz: float = 0.0


class FmStation(Simulator[StationSettings]):
    _settings_type = StationSettings

    def __init__(self, settings: StationSettings) -> None:
        super().__init__(settings, 48_000 if settings.mode == "narrow" else 384_000)
        mode = MODES[settings.mode]
        carson = 2 * (mode.deviation_hz + mode.band_hz)
        if self.sample_rate < carson:
            rule = f"it must be at least the signal's width, {carson:g}"
            raise ConfigError("sample_rate", self.sample_rate, rule)
        check_frequency("offset_hz", settings.offset_hz, self.sample_rate)
        self.receiver = {
            "kind": "fm",
            "mode": settings.mode,
            "deemphasis_us": 0,
            "channel": {"offset_hz": settings.offset_hz},
        }
        self._snr_db = settings.cnr_db - 10 * math.log10(self.sample_rate / carson)
        if settings.message == "tone":
            audio = np.sin(2 * np.pi * settings.tone_hz / AUDIO_RATE * np.arange(AUDIO_RATE))
        else:
            audio = _voice.sing(self._message, AUDIO_RATE, mode.band_hz)
        self._audio = audio - audio.mean()
        # The message repeats, so its integral is exact by Fourier series.
        series, hertz = fft.rfft(self._audio), fft.rfftfreq(len(audio), 1 / AUDIO_RATE)
        series[1:] *= _FINER * mode.deviation_hz / (1j * hertz[1:])
        self._phase = ndimage.spline_filter1d(
            fft.irfft(series, _FINER * len(audio)), mode="grid-wrap"
        )

    def _read(self, count: int) -> tuple[Array, Rows]:
        seconds = (self._position + np.arange(count)) / self.sample_rate
        places = seconds * (_FINER * AUDIO_RATE) % len(self._phase)
        phase = ndimage.map_coordinates(self._phase, [places], mode="grid-wrap", prefilter=False)
        carrier = np.exp(1j * (phase + 2 * np.pi * self._settings.offset_hz * seconds))
        ends = self._position, self._position + count
        rows = np.arange(*(math.ceil(end * AUDIO_RATE / self.sample_rate) for end in ends))
        audio = self._audio[rows % len(self._audio)].astype(np.float32)
        return self._with_noise(carrier, self._snr_db), {"audio": audio}
