"""The `fm` receiver."""
