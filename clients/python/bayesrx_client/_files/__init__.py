"""Recordings in, and results out, a block at a time."""
