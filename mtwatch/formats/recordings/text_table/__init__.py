"""Private. CSV and other columns of text."""
