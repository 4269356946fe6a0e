"""An rtl_tcp server for the tests, which replays a recording on a free loopback port."""

import itertools
import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np

FREQUENCY, RATE, GAIN_MODE, GAIN, PPM = 1, 2, 3, 4, 5


class Dongle:
    """Use it in a `with`; `url` is the SOURCE. `commands` has a list for each connection.

    `data` is cu8, sent once in all, in pieces that end between an I and its Q. Given the
    `center_hz` and `rate` of the recording, it is shifted as a real dongle's tuning would shift it.
    The connection is cut at each byte in `cuts`, and the next goes on from the following sample.
    `pace` is in samples a second. After the data it stays silent, or with `then_quit`, goes away.
    """

    def __init__(self, data, center_hz=None, rate=None, cuts=(), pace=None, then_quit=False):
        self._data, self._center_hz, self._rate = bytes(data), center_hz, rate
        self._ends, self._pace, self._then_quit = [*cuts, len(self._data)], pace, then_quit
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self.url = f"rtl_tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.commands, self.sent = [], threading.Event()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join(5)

    def _serve(self):
        with self._listener:
            start = 0
            for end in self._ends:
                if not (link := self._accept()):
                    return
                with link, suppress(OSError):
                    link.sendall(b"RTL0" + struct.pack(">II", 5, 29))
                    self._send(link, self._tuned(dict(self._hear(link)))[start:end])
                    if end == len(self._data):
                        self.sent.set()
                        self._then_quit or self._closing.wait()
                start = end + end % 2

    def _accept(self):
        while not self._closing.is_set():
            with suppress(TimeoutError):
                return self._listener.accept()[0]
        return None

    def _hear(self, link):
        heard = b""
        with suppress(TimeoutError):
            while more := link.recv(100):
                heard += more
                link.settimeout(0.05)
        link.settimeout(None)
        self.commands.append(list(struct.iter_unpack(">BI", heard)))
        return self.commands[-1]

    def _tuned(self, settings):
        if self._center_hz in (None, tuned_hz := settings.get(FREQUENCY, self._center_hz)):
            return self._data
        iq = (np.frombuffer(self._data, np.uint8) - 127.5).view(complex)
        iq *= np.exp(2j * np.pi * (self._center_hz - tuned_hz) / self._rate * np.arange(len(iq)))
        return np.rint(iq.view(float) + 127.5).clip(0, 255).astype(np.uint8).tobytes()

    def _send(self, link, data):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began, at = time.monotonic(), 0
        for size in itertools.cycle([1, 4_097, 16_383]):
            if at >= len(data) or self._closing.is_set():
                return
            link.sendall(data[at : at + size])
            at += size
            if self._pace:
                time.sleep(max(began + at / 2 / self._pace - time.monotonic(), 0))
