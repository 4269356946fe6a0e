"""The `bayesrx` command. Its interface is the command line (docs/command.md)."""
