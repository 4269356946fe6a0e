"""Sources that do not wait: radios on the network, and pipes."""
