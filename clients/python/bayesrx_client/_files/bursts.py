"""Bits as text: a line for each burst, with what lies between the bursts left out."""

from bayesrx_protocol.formats import Array

_SURE = 2.0  # an llr of this size is right seven times in eight
_SHORTEST = 16  # sure bits that make a burst
_PAUSE = 8  # unsure bits in a row that end one


class BurstLines:
    """A line is the time of a burst's first bit in seconds, a space, and its bits."""

    def __init__(self, rate: float) -> None:
        self._rate, self._row = rate, 0
        self._waiting = ""  # text that is not yet known to belong to a burst
        self._sure = self._unsure = 0

    def take(self, bits: Array, llr: Array) -> str:
        """The text that these rows settle."""
        text = []
        for bit, sure in zip(bits.tolist(), (abs(llr) > _SURE).tolist(), strict=True):
            if sure and not self._sure:
                self._waiting = f"{self._row / self._rate:.6f} "
            self._row += 1
            if sure or self._sure:
                self._waiting += "01"[bit]
                self._sure, self._unsure = self._sure + sure, 0 if sure else self._unsure + 1
            if sure and self._sure >= _SHORTEST:
                text.append(self._waiting)
                self._waiting = ""
            elif self._unsure == _PAUSE:
                text.append(self.end())
        return "".join(text)

    def end(self) -> str:
        """Close the burst that is open, if there is one."""
        begun = self._sure >= _SHORTEST
        self._waiting, self._sure, self._unsure = "", 0, 0
        return "\n" if begun else ""
