"""The `pll` receiver."""
