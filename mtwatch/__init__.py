"""A real-time magnetotelluric monitor.

The public interface is the `mtwatch` command, its config, its MQTT topics and its SQL views.
Every module of this package is private and may change in any release.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
