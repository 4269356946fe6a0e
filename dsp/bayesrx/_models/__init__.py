"""Models of how a state moves and is observed. They know no algorithm."""
