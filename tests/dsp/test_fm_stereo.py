import numpy as np
import pytest

import bayesrx
from broadcast import broadcast
from signals import db, fit_tone, noise, receive

every_method = pytest.mark.parametrize("method", ["discriminator", "gaussian", "mixture"])
RATE, TONE = 250_000, {1_000: 1}


def hear(samples, rate=RATE, method="discriminator", **more):
    config = {"kind": "fm", "mode": "wide", "stereo": True, "deemphasis_us": 0, "method": method}
    return receive(config | more, samples, rate, ["audio", "audio_var", "stereo"])


def separation_db(audio, hertz=1_000, start=0.2):
    left, right = (fit_tone(side, hertz, start)[0] for side in audio.T)
    return db(abs(left / right) ** 2)


@every_method
@pytest.mark.parametrize(
    ("rate", "pilot_hz", "tuned_hz", "offset_hz"),
    [
        (240_000, 19_000, 0, 0),
        (250_000, 19_003, 0, -4_000),
        (1_024_000, 18_985, 200_000, 210_000),
        (2_400_000, 18_998, -400_000, -400_000),
    ],
)
def test_left_and_right_are_35_db_apart(method, rate, pilot_hz, tuned_hz, offset_hz):
    samples = broadcast(TONE, {}, rate, 0.3, pilot_hz=pilot_hz, offset_hz=offset_hz, cnr_db=35)
    audio = hear(samples, rate, method, channel={"offset_hz": tuned_hz})["audio"]
    assert separation_db(audio) > 38
    assert fit_tone(audio[:, 0], 1_000)[0] == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("hertz", [100, 5_000, 14_000])
def test_the_right_is_on_time_and_deemphasised_across_the_band(hertz):
    audio = hear(broadcast({}, {hertz: 0.5}, RATE, 0.3), deemphasis_us=50)["audio"]
    expected = 0.45 / abs(1 + 2j * np.pi * hertz * 50e-6)
    assert fit_tone(audio[:, 1], hertz)[0] == pytest.approx(expected, rel=0.02)
    assert separation_db(audio, hertz) < -35


def test_a_wider_channel_parts_them_further():
    out = hear(broadcast(TONE, {}, RATE, 0.3), channel={"bandwidth_hz": 200_000})
    assert separation_db(out["audio"]) > 50


@every_method
@pytest.mark.parametrize("stereo", [False, True])
def test_the_pilot_is_not_heard(method, stereo):
    audio = hear(broadcast({}, {}, RATE, 0.3), method=method, stereo=stereo)["audio"]
    assert np.abs(audio[9_600:-960]).max() < 3e-5


@every_method
@pytest.mark.parametrize("poor", [{"pilot": 0}, {"pilot": 0.02}, {"cnr_db": 10}])
def test_a_weak_or_absent_pilot_gives_exactly_mono(method, poor):
    samples = broadcast(TONE, {400: 1}, RATE, 0.3, **{"cnr_db": 35} | poor)
    both, mono = (hear(samples, method=method, stereo=stereo) for stereo in (True, False))
    assert not both["stereo"].any()
    for name in ("audio", "audio_var"):
        np.testing.assert_array_equal(both[name], np.column_stack([mono[name]] * 2))
    assert fit_tone(mono["audio"], 1_000)[0] == pytest.approx(0.45, abs=0.01)


@every_method
def test_a_stereo_broadcast_is_clean_in_mono(method):
    audio = hear(broadcast(TONE, {}, RATE, 0.3, cnr_db=30), method=method, stereo=False)["audio"]
    assert fit_tone(audio, 1_000)[1] > 46


def test_a_fading_station_goes_to_mono_gradually():
    samples = broadcast(TONE, {}, RATE, 1.5)
    cnr_db = np.linspace(32, 5, len(samples))
    out = hear(samples + noise(len(samples), RATE / 180_000) / 10 ** (cnr_db / 20))
    assert (out["stereo"][16:45] > 0.99).all() and not out["stereo"][125:].any()
    assert np.abs(np.diff(out["stereo"][16:])).max() < 0.15


@pytest.mark.parametrize("between", [[], np.full(12_345, np.nan), [1e15], noise(25_000, 1)])
def test_stereo_returns_after_a_break(between):
    first, second = (broadcast(TONE, {}, RATE, 0.3, cnr_db=35, start=each) for each in (0, 2))
    audio = hear(np.r_[first, between, second])["audio"]
    assert separation_db(audio, start=0.5 + len(between) / RATE) > 35


@every_method
@pytest.mark.parametrize("cnr_db", [18, 26, 40])
def test_the_variance_is_true(method, cnr_db):
    out = hear(broadcast({1_000: 0.5}, {}, RATE, 0.4, cnr_db=cnr_db), method=method)
    blend = np.interp(np.arange(19_200) / 480, np.arange(40), out["stereo"])
    truth = 0.225 * np.cos(2 * np.pi / 48 * np.arange(19_200)) * [1 + blend, 1 - blend]
    error = (out["audio"] - truth.T)[9_600:-960]
    assert abs(db(out["audio_var"][9_600:-960].mean() / np.mean(error**2))) < 2


def test_the_simulator_broadcasts_in_stereo():
    settings = {"mode": "wide", "stereo": True, "message": "tone", "cnr_db": 40}
    station = bayesrx.simulate.create({"kind": "fm", **settings})
    samples, truth = station.read(150_000)
    error = receive(station.receiver, samples, station.sample_rate)["audio"] - truth["audio"]
    assert np.mean(error[9_600:-960] ** 2) < 1e-3 * np.diff(truth["audio"][9_600:]).var()


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({}, '`stereo` is True; .* `mode` "wide"'),
        ({"mode": "wide", "channel": {"bandwidth_hz": 1e5}}, "120,000 .* for stereo"),
    ],
)
def test_stereo_needs_a_wide_channel(config, reason):
    with pytest.raises(ValueError, match=reason):
        bayesrx.create({"kind": "fm", "stereo": True, **config}, RATE)


def test_the_shape_of_the_audio_cannot_be_retuned():
    with pytest.raises(ValueError, match="shape of `audio`"):
        bayesrx.create({"kind": "fm", "mode": "wide"}, RATE).retune({"stereo": True})
