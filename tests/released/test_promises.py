"""Each release's surface is still there, and its databases open whole and carry on.

A failure here is a broken promise. Mend the product, and never the recorded files.
"""

import numpy as np
import pytest

from tests.released import databases, surface
from tests.released.driving import Version

TODAY = Version()


@pytest.fixture(params=databases.RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def lost(release, parts, lines):
    released = (release / "surface.txt").read_text().splitlines()
    wanted = {line for line in released if line.partition(":")[0] in parts}
    assert {line.partition(":")[0] for line in wanted} == set(parts)
    return sorted(wanted - set(lines))


def test_no_command_or_option_is_lost(release):
    assert lost(release, ["commands"], surface.commands(TODAY)) == []


def test_no_config_key_or_keyword_is_lost(release):
    assert lost(release, ["config"], surface.config_keys(TODAY)) == []


def test_a_daemon_carries_a_pruned_database_on_and_loses_nothing_of_its_surface(
    release, mosquitto, tmp_path
):
    database = databases.unpack_sqlite(release, "pruned", tmp_path)
    lines = list(surface.in_use(TODAY, release, tmp_path, database, mosquitto))
    assert lost(release, ["exits", "json", "metrics", "routes", "topics", "view"], lines) == []
    assert_carried_on(release, "pruned", database)


@pytest.mark.parametrize("name", ["sqlite", "postgresql", "pruned"])
def test_a_database_opens_whole_and_takes_more_files(release, name, tmp_path, request):
    if name == "postgresql":
        database = databases.load_postgresql(release, request.getfixturevalue("postgres"))
    else:
        database = databases.unpack_sqlite(release, name, tmp_path)
    recorded = databases.recorded_answers(release, name)
    now = {"answers": databases.stored_answers(TODAY, database), "studies": recorded["studies"]}
    if name != "pruned":  # whose studies are those of "sqlite"
        now["studies"] = databases.stored_studies(TODAY, database)
    assert list(databases.differences(recorded, now)) == []

    config = databases.write_config(release, tmp_path)
    TODAY.say("process", *databases.later_files(release), "--config", config, "--db", database)
    assert_carried_on(release, name, database)


def assert_carried_on(release, name, database):
    """The best estimates span the old samples and the new, and match the known earth.

    A pruned database has the old samples only as buffered Fourier coefficients. If a checkpoint
    format passes those over, the estimates start late and lose their long periods.
    """
    before = databases.recorded_answers(release, name)["answers"]
    later = TODAY.ask("inspect", *databases.later_files(release))["streams"]
    status, shown = (TODAY.ask(each, "--db", database)["sites"] for each in ("status", "show"))
    for site, resistivity_ohm_m in databases.RESISTIVITY_OHM_M.items():
        old, new, archive = before["show"]["sites"][site], shown[site], before["archive"][site]
        added = sum(stream["samples"] for stream in later if stream["site"] == site)
        assert status[site]["samples"] == archive["samples"] + added
        assert seconds(old["start"], old["end"]) > 5 * seconds(old["end"], new["end"]) > 0
        if name == "pruned":
            assert seconds(archive["start"], archive["end"]) < 1000, "retention removed nothing"
        assert abs(seconds(old["start"], new["start"])) < 1000, "the old buffers were passed over"

        period_s, z = impedances(new)
        assert period_s.max() >= 0.5 * impedances(old)[0].max(), "long periods are lost"
        truth = np.sqrt(5j * resistivity_ohm_m / period_s)[:, None, None] * [[0, 1], [-1, 0]]
        error = np.linalg.norm(z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
        assert error[period_s < 200].max() < 0.06

    # What was stored before is still there beside the new.
    after = databases.stored_answers(TODAY, database)
    for old_rows, new_rows, key in (
        (before["flags"]["flags"], after["flags"]["flags"], ("site", "channel", "kind", "start")),
        (before["alerts"]["alerts"], after["alerts"]["alerts"], ("id", "kind", "fired_at")),
        (before["soundings"], after["soundings"], ("site", "interval_s", "start_time")),
    ):
        old_keys, new_keys = (
            {tuple(row[part] for part in key) for row in rows if row.get("interval_s") != 0}
            for rows in (old_rows, new_rows)
        )
        assert old_keys and old_keys <= new_keys


def seconds(start, end):
    first, last = (np.datetime64(time.removesuffix("Z")) for time in (start, end))
    return (last - first) / np.timedelta64(1, "s")


def impedances(sounding):
    """Of the periods that have all four elements."""
    rows = zip(sounding["period"], sounding["z"], strict=True)
    period_s, z = zip(*((p, z) for p, z in rows if None not in (*z[0], *z[1])), strict=True)
    return np.array(period_s), np.array(z) @ [1, 1j]
