"""The demo: simulated loggers in this process, and `mtwatch run` with its broker in another."""
