"""Private. A module for each command, with a function `command` and the help's `PANEL`.

They import what is heavy only when they run, so that `mtwatch --help` is quick.
"""

__all__: list[str] = []
