"""Frequency responses. Files are read into the config, which the database then keeps whole."""
