"""One module or folder a kind, with its config and its core. `_registry` lists them."""
