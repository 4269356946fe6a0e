import pytest

from manual import Shell


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)
