"""What is public is kept for good, so nothing may join it, or leave it, by accident."""

import json

from surface import PINNED, surface


def test_the_public_interface_is_the_one_that_is_pinned():
    pinned, found = json.loads(PINNED.read_text()), surface()
    assert found.keys() == pinned.keys()
    for part, lines in found.items():
        assert not set(pinned[part]) - set(lines), "users rely on these"
        assert not set(lines) - set(pinned[part]), "if these are meant, run tests/surface.py"
