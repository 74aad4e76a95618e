"""Private. From raw values to nT and mV/km, with x north and y east.

The archive and the buffers stay raw, and the config is applied whenever they are read. So a
response cannot be applied twice, and mending the config mends the next estimate.
"""
