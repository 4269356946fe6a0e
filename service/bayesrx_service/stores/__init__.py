"""Where sessions are kept: `Store` over an SQLite or Redis `Backend`."""
