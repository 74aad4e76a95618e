"""Private. The running service: MQTT intake and the scheduling of work."""

__all__: list[str] = []
