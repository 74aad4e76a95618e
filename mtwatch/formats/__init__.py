"""Private. Bytes to values and back: payloads, recordings, transfer functions. No database."""
