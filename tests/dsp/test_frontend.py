from fractions import Fraction

import numpy as np
import pytest

from bayesrx._core import Stream
from bayesrx._frontend.channel import Channel, ChannelConfig
from signals import db, noise


def through(rate, samples):
    channel = Channel(
        Stream(rate, ()), ChannelConfig(offset_hz=5_000), (8_000, 10_400), Fraction(24_000, rate)
    )
    return channel, np.r_[channel.process(samples), channel.flush()]


def tone(hertz, rate, count):
    return np.exp(2j * np.pi * hertz / rate * np.arange(count))


@pytest.mark.parametrize("rate", [32_000, 44_100, 48_000, 250_001, 280_000, 2_400_000, 10_000_000])
@pytest.mark.parametrize("hertz", [-7_900, 0, 3_210])
def test_a_tone_in_the_channel_comes_out_on_time_and_whole(rate, hertz):
    out = through(rate, tone(5_000 + hertz, rate, rate // 20))[1]
    assert np.abs(out - tone(hertz, 24_000, len(out)))[100:-100].max() < 6e-4


@pytest.mark.parametrize("rate", [48_000, 280_000, 2_400_000])
def test_everything_outside_the_channel_is_75_db_down(rate):
    for hertz in np.r_[np.linspace(10_500, rate / 2, 25), 48_000, 56_000, 75_000]:
        if hertz <= rate / 2:
            out = through(rate, tone(5_000 + hertz, rate, rate // 50))[1]
            assert db(np.mean(np.abs(out[100:-100]) ** 2) + 1e-20) < -75, hertz


def test_the_stated_noise_gain_is_the_measured_one():
    channel, out = through(280_000, noise(2_000_000, 1))
    assert np.mean(np.abs(out) ** 2) == pytest.approx(channel.noise_gain, rel=0.01)
