import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile

from bayesrx_client._files import names
from bayesrx_client._files.sinks import open_sink
from bayesrx_client._files.sources import open_source

SOUND = np.random.default_rng(0).uniform(-0.9, 0.9, (100_001, 2))


def load(path, **flags):
    with open_source(str(path), **flags) as source:
        return source.sample_rate, np.concatenate(
            [source.format.decode(block) for block in source.blocks]
        )


@pytest.mark.parametrize(
    ("name", "format", "rate"),
    [
        ("g001_433.92M_250k.cu8", "cu8", 250_000),
        ("VOICE_144.47M_280K.CU8", "cu8", 280_000),
        ("x_868.625M_2400k.cs16", "ci16_le", 2_400_000),
        ("x_1024.5k_433M (1).cf32", "cf32_le", 1_024_500),
        ("x-2.048Msps.cs8", "ci8", 2_048_000),
        ("x_433.92M.cu8", "cu8", None),
        ("x_7100k_48k.cu8", "cu8", None),
        ("track2k.bin", None, None),
    ],
)
def test_names(name, format, rate):
    assert (names.format_in(Path(name)), names.rate_in(Path(name))) == (format, rate)


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize("channels", [1, 2])
def test_wav_reads_as_libsndfile_does(tmp_path, container, subtype, channels):
    path = tmp_path / "a.WAV"
    soundfile.write(path, SOUND[:, :channels], 44_100, subtype, format=container)
    expected = soundfile.read(path)[0] @ [1, 1j] if channels == 2 else soundfile.read(path)[0]
    rate, samples = load(path)
    assert rate == 44_100
    np.testing.assert_allclose(
        samples, expected, atol=0.012 if subtype == "PCM_U8" else 0
    )  # zero is 127.5


def test_wav_as_it_is_really_saved(tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, SOUND, 8_000, "PCM_16")
    clean, expected = path.read_bytes(), load(path)[1]
    head, data = clean[:36], clean[44:]

    def chunk(tag, body):
        return tag + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)

    for variant in [
        clean[:4] + bytes(4) + clean[8:40] + bytes(4) + data,  # sizes never filled in
        head + b"data\xff\xff\xff\xff" + data,  # written to a pipe
        clean[:12] + chunk(b"JUNK", bytes(333)) + clean[12:] + chunk(b"LIST", b"INFO"),
        head
        + chunk(b"data", data[:2_048])
        + chunk(b"kiwi", bytes(10))
        + chunk(b"data", data[2_048:]),
    ]:
        path.write_bytes(variant)
        np.testing.assert_array_equal(load(path)[1], expected)
    path.write_bytes(clean[:-400])
    with pytest.warns(UserWarning, match="cut short"):
        np.testing.assert_array_equal(load(path)[1], expected[:-100])
    for size in (0, 6, 30, 40, 44):
        path.write_bytes(head[:size] + chunk(b"data", b"")[: max(size - 36, 0)])
        with pytest.raises(ValueError, match=r"a\.wav"):
            load(path)


def test_a_kiwisdr_recording(recordings):
    rate, samples = load(recordings / "20171127T104156Z_77500_HB9RYZ_iq.wav")
    assert (rate, len(samples)) == (12_001, 353_792)


def test_flags_overrule_the_name_and_a_cut_sample_is_reported(tmp_path):
    path = tmp_path / "a_48k.cu8"
    path.write_bytes(bytes([64, 192, 1]))
    with pytest.warns(UserWarning, match="1 bytes into a sample"):
        assert load(path, format="ci8", sample_rate=5) == (5, 0.5 - 0.5j)


def test_a_failure_keeps_the_older_file_or_else_the_rows_so_far(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, x=[7])
    for count, expected in [(0, [7]), (2, [1, 1])]:
        with (
            pytest.raises(KeyboardInterrupt),
            open_sink(str(path), {"x": 1}, {"x": np.dtype(float)}) as sink,
        ):
            sink.write({"x": np.ones(count)})
            raise KeyboardInterrupt
        assert np.load(path)["x"].tolist() == expected
    assert list(tmp_path.iterdir()) == [path]
