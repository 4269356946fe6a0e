"""`info`: what a file is."""


def info() -> None:
    """Say what a recording is, and where its strongest signals are."""
