"""What comes before a filter: mixing, filtering and changing the rate."""
