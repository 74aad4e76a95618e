"""Private. One stream: despiking, resampling, the cascade and its buffers."""
