"""Private. Robust modes of an array with missing data (Smirnov and Egbert 2012).

Data are (channels, segments) complex, NaN where missing. `site` (channels,) numbers each
channel's site.
"""

__all__: list[str] = []
