"""The receiver service. `bayesrx serve` runs it; its interface is the wire protocol."""
