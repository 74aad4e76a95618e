"""Private. From soundings or transfer-function files to resistivity models."""

__all__: list[str] = []
