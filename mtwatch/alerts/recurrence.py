"""Trouble that comes at the same hours each day, as beside a railway, and its timetable."""

import math
from collections.abc import Sequence
from itertools import groupby

DAY_S, SLOT_S = 86400, 1800
SLOTS = DAY_S // SLOT_S
REMEMBERED_S = 8 * DAY_S
LEAST_EARLIER_DAYS = 2
OVER_AFTER_S = 4 * DAY_S  # longer than a long weekend
MOST_EPISODES = 400

Episode = Sequence[float]  # its start and its end


def _slots(episode: Episode) -> range:
    """Counted from the epoch."""
    return range(math.floor(episode[0] / SLOT_S), math.ceil(episode[1] / SLOT_S))


def timetable(episodes: Sequence[Episode]) -> set[int]:
    """The half hours of the day in which there was trouble on two days or more."""
    troubled = [slot % SLOTS for slot in {slot for each in episodes for slot in _slots(each)}]
    return {slot for slot in troubled if troubled.count(slot) >= LEAST_EARLIER_DAYS}


def recurs(episodes: Sequence[Episode], since_s: float) -> bool:
    """Whether trouble has begun within an hour of this time of day on two earlier days."""
    days = {
        round((since_s - start_s) / DAY_S)
        for start_s, _ in episodes
        if abs(math.remainder(since_s - start_s, DAY_S)) <= 2 * SLOT_S
    }
    return len(days - {0}) >= LEAST_EARLIER_DAYS


def is_on_time(episodes: Sequence[Episode], time_s: float) -> bool:
    """Whether this is within an hour of the timetable."""
    slot, hours = math.floor(time_s / SLOT_S), timetable(episodes)
    return any((slot + off) % SLOTS in hours for off in range(-2, 3))


def describe_timetable(episodes: Sequence[Episode]) -> str:
    hours = timetable(episodes)
    quiet = min(set(range(SLOTS)) - hours, default=None)
    if quiet is None or not hours:
        return "each day"
    runs = groupby(range(quiet, quiet + SLOTS), lambda slot: slot % SLOTS in hours)
    spans = (list(run) for is_troubled, run in runs if is_troubled)
    words = [f"from {_clock(span[0])} to {_clock(span[-1] + 1)}" for span in spans]
    return f"each day {' and '.join(words)} UTC"


def _clock(slot: int) -> str:
    hours, seconds = divmod(slot % SLOTS * SLOT_S, 3600)
    return f"{hours:02}:{seconds // 60:02}"
