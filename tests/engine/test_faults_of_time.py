"""Faults of timing that users of other MT programs have reported, each with its right result."""

import json
from datetime import timedelta
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.db.archive import holdings
from mtwatch.db.quarantine import Message
from mtwatch.db.store import Store
from mtwatch.jobs.ingest_messages import Intake
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import iso_exact
from tests.support import formats
from tests.support.formats import (
    START,
    START_S,
    assert_holds,
    config_of,
    decode,
    field,
    json_message,
)

TOPIC = "mt/A/data"
MARTAS = {"topic": "obs/MT_1_0001", "format": "martas"}
META, DATA = "obs/MT_1_0001/meta", "obs/MT_1_0001/data"


@pytest.mark.parametrize("late_us", [1, -1])
def test_a_channel_stamped_a_microsecond_off_is_on_the_same_grid(late_us):
    values, start = field(10), START + timedelta(microseconds=late_us)
    messages = [
        (TOPIC, json_message(values[:4], names=CHANNELS[:4])),
        (TOPIC, json_message(values[4:], start, names=CHANNELS[4:])),
    ]
    assert_holds(decode(config_of(), messages), values)


def test_a_channel_that_runs_ahead_shifts_nothing():
    values, messages = field(40), []
    for second, ours, theirs in ((0, slice(0, 20), slice(0, 28)), (20, slice(20, 40), None)):
        document = json.loads(json_message(values[:, ours], START + timedelta(seconds=second)))
        document["channels"]["ex"] = values[3, theirs].tolist() if theirs else []
        messages.append((TOPIC, json.dumps(document).encode()))
    messages.append(
        (TOPIC, json_message(values[3:4, 28:], START + timedelta(seconds=28), 1, ["ex"]))
    )
    assert_holds(decode(config_of(), messages), values)


@pytest.mark.parametrize("rate_hz", [150, 24000])
@pytest.mark.parametrize("digits", [6, 9])
def test_a_rate_with_no_whole_step_has_no_false_gap_in_a_year(rate_hz, digits):
    firsts = [START_S * rate_hz + n * 2_000_003 * rate_hz // 13 for n in range(200)]
    starts = (iso_exact(round(Fraction(first, rate_hz), digits)) for first in firsts)
    messages = [(TOPIC, json_message(field(1), start, rate_hz)) for start in starts]
    packets = decode(config_of(rate_hz), messages)
    assert [packet.first for packet in packets] == firsts
    assert all(packet.lag is None for packet in packets)


def test_an_hour_without_rows_stays_a_gap(tmp_path):
    values = field(3800)
    values[:, 100:3700] = np.nan
    rows = [row for row in formats.table_text(values).splitlines(True) if ",," not in row]
    assert_holds(formats.read(formats.saved(tmp_path / "A.csv", "".join(rows))), values)


def test_martas_stacking_that_omits_every_eleventh_second_compresses_no_time():
    values, messages = field(320), [(META, formats.MARTAS_HEADER)]
    for first in (0, 110, 220):
        start = START + timedelta(seconds=first / 10)
        messages.append((DATA, formats.martas_message(values[:, first : first + 100], start, 10)))
        values[:, first + 100 : first + 110] = np.nan
    assert_holds(decode(config_of(10, MARTAS), messages), values, 10)


@pytest.fixture
def take(sqlite_url):
    """Feeds a freshly started intake. Gives how many it refused, and the values in the archive."""
    with Store.create(sqlite_url) as store:

        def take(messages):
            intake = Intake(store, config_of(1, MARTAS))
            refused = intake.commit(intake.decode([Message(*message) for message in messages]))
            with store.reading() as transaction:
                return refused, sum(held.value_count for held in holdings(transaction).values())

        yield take


def martas_rows(count, start=START):
    moments = formats.moments(count, start=start)
    return [(DATA, formats.martas_message(field(1), moment)) for moment in moments]


def test_nine_martas_messages_before_their_header_are_all_stored(take):
    assert take(martas_rows(9)) == (9, 0)
    assert take([(META, formats.MARTAS_HEADER)]) == (0, 9 * 5)


def test_bad_martas_frames_and_dates_are_quarantined_and_stop_nothing(take):
    bad = [(DATA, b""), *(martas_rows(1, START.replace(year=year))[0] for year in (1777, 2099))]
    assert take([(META, formats.MARTAS_HEADER), *bad, *martas_rows(4)]) == (3, 4 * 5)
