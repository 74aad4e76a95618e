"""Finding a column that tells stations apart, though its heading does not say so."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.text_table.headings import word_of
from mtwatch.formats.recordings.text_table.layout import Layout, is_filler, split_cells
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.model.errors import InputError

_OF_IDENTITY = re.compile(
    r"(?:logger|instrument|device|receiver|unit|box|node|sensor|obs|observatory|iaga|loc|location"
    r"|place|point|serial|sn|source)?(?:id|name|code|no|number|serial|label)?"
)
# What may well change between the runs of one station.
_OF_A_RUN = re.compile(
    r"run|file|day|date|doy|hour|week|month|year|session|segment|block|part|chunk|burst|batch|seq"
    r"|stat(?:us|e)|flag|qual|qc|comment|note|remark|event|mode|operator|version|firmware|gain|rate"
    r"|batt|volt|temp|gps|sat|fix|lock|lat|lon|alt|elev|height|dipole|azim"
)
_FEWEST_ROWS_EACH = 5


@dataclass
class _Candidate:
    """A logger cannot be moved between two samples. So a station's name changes only where time
    breaks off, or else stations take turns at the same times.
    """

    place: int
    is_named_so: bool
    labels: set[str] = field(default_factory=set)
    changes: int = 0
    breaks: int = 0
    repeats: int = 0

    def is_possible(self, rows: int) -> bool:
        is_few = len(self.labels) <= max(_FEWEST_ROWS_EACH, rows / _FEWEST_ROWS_EACH) or rows < 500
        is_in_turns = 3 * self.repeats >= self.changes - 2
        is_parted = self.is_named_so or self.breaks == self.changes or is_in_turns
        return "" not in self.labels and is_few and is_parted

    def is_shown(self, rows: int) -> bool:
        is_few = 1 < len(self.labels) <= rows / _FEWEST_ROWS_EACH
        is_in_turns = 3 * self.repeats >= self.changes
        return is_few and (self.is_named_so or self.breaks == self.changes or is_in_turns)


def find_station_column(
    lines: Lines, layout: Layout, idle: dict[int, str], clock: Clock
) -> tuple[int, str] | None:
    """The place and the first label of one of the `idle` columns, which are given by heading."""
    words = {place: word_of(heading) for place, heading in idle.items()}
    candidates = [
        _Candidate(place, _OF_IDENTITY.fullmatch(word) is not None)
        for place, word in words.items()
        if not _OF_A_RUN.search(word)
    ]
    first: list[str] = []
    last: list[str] = []
    count, step_ns = 0, 0.0

    def time_ns(cells: list[str]) -> int:
        return clock.nanoseconds(" ".join(cells[place] for place in layout.time_places))

    for text, _ in lines.blocks(lines.offset_of(layout.skip_lines)) if candidates else ():
        split = (
            split_cells(line, layout.delimiter)
            for line in text.split("\n")
            if not is_filler(line) and line.strip() != layout.heading
        )
        rows = [cells for cells in split if len(cells) >= layout.width]
        try:
            steps_ns = [b - a for a, b in pairwise(sorted(set(map(time_ns, rows[:300]))))]
            step_ns = step_ns or median(steps_ns or [0])
            for cells in rows:
                count, first = count + 1, first or cells
                for each in candidates:
                    if not last or cells[each.place] != last[each.place]:
                        each.labels.add(cells[each.place])
                        apart_ns = time_ns(cells) - time_ns(last or cells)
                        each.changes += bool(last)
                        each.breaks += bool(last) and not 0 < abs(apart_ns) <= 1.5 * step_ns
                        each.repeats += bool(last) and apart_ns == 0
                        if not each.is_possible(count):
                            candidates = [other for other in candidates if other is not each]
                if not candidates:
                    return None
                last = cells
        except InputError:  # the reading names the row
            return None
    shown = [each for each in candidates if each.is_shown(count)]
    best = max(shown, key=lambda each: each.is_named_so, default=None)
    return None if best is None else (best.place, first[best.place])
