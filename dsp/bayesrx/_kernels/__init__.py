"""The per-sample loops, compiled by Numba, over plain arrays that hold all the state."""
