"""Private. Samples, time, soundings and errors: the values that all other packages share."""
