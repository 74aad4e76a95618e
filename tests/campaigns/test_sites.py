"""Loggers that move, sites that finish or lack a field, and a config that changes."""

import signal
import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from mtwatch.config import parse_config
from mtwatch.db import key_values
from mtwatch.db.archive import Archive
from mtwatch.db.store import Store
from mtwatch.engine.arrivals import Arrivals
from mtwatch.formats.payloads import Decoder, encode_json, encode_mseed
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.jobs.config_changes import adopt_config
from mtwatch.jobs.service_alerts import ServiceAlerts
from mtwatch.model.errors import ConfigError, InputError
from mtwatch.model.samples import EX, EY, HX, HY, HZ, Extent, Stream
from mtwatch.web.documents import Documents
from tests.support import product
from tests.support.campaigns import HOUR, Campaign, half_spaces, rho, time_at, write_csv, z_of
from tests.support.formats import read
from tests.support.product import Daemon, Logger, between
from tests.support.servers import wait_for
from tests.support.stored import assert_same_results

pytestmark = pytest.mark.slow

LEFT, ARRIVED = 2 * HOUR, 2 * HOUR + 600
HERE, THERE = "latitude = -30.0\nlongitude = 135.0\n", "latitude = -30.5\nlongitude = 135.0\n"


@pytest.fixture(scope="module")
def moved():
    """The logger A stands on 45 ohm m, is shaken on the road, and then stands on 231."""
    survey = half_spaces(3 * HOUR + 600, A=45, A2=231, R=10)
    survey.values["A"][:, ARRIVED:] = survey.values.pop("A2")[:, ARRIVED:]
    survey.values["A"][:, LEFT:ARRIVED] = np.random.default_rng(0).normal(0, 1e3, (5, 600))
    return survey


def dated(survey, left=LEFT):
    return {
        "A": f"{HERE}until = {time_at(survey, left)}",
        "A2": f'{THERE}since = {time_at(survey, ARRIVED)}\nsources = [{{topic = "mt/A/data"}}]',
        "R": "",
    }


def test_a_move_is_questioned_and_can_be_told_afterwards(campaign, moved, tmp_path):
    campaign.configure(A=HERE, R="").process(moved.packets(moved.samples))
    campaign.configure(A=THERE, R="")
    with pytest.raises(ConfigError, match=r"55\.6 km from where its stored samples"):
        campaign.run("process", write_csv(tmp_path / "A.csv", moved, "A"))
    assert "If the logger was moved" in campaign.show("A")["out_of_date"]
    campaign.run("export", "A", "--out", tmp_path)
    assert read_impedance(tmp_path / "A.edi").latitude == approx(-30.0)

    campaign.configure(**dated(moved)).run("reprocess", "--workers", 1)
    for site, ohm_m, latitude in (("A", 45, -30.0), ("A2", 231, -30.5)):
        shown = campaign.show(site)
        assert rho(shown) == approx(ohm_m, rel=0.05) and shown["out_of_date"] is None
        assert {name for row in shown["responses"] for name in row["remotes"]} == {"R"}
        campaign.run("export", site, "--out", tmp_path)
        assert read_impedance(tmp_path / f"{site}.edi").latitude == approx(latitude)
    counts = {site: row["samples"] for site, row in campaign.ask("status")["sites"].items()}
    assert counts == {"A": 5 * ARRIVED, "A2": 5 * HOUR, "R": 5 * moved.samples}


def test_a_position_that_was_wrong_can_be_mended(on_sqlite):
    survey = half_spaces(1200, A=100)
    on_sqlite.configure(A=HERE).process(survey.packets(1200))
    on_sqlite.configure(A="latitude = -30.0005\nlongitude = 135.0").process([])  # another fix
    on_sqlite.configure(A=f"{THERE}mistaken_position = [-30.0005, 135.0]").process([])
    assert on_sqlite.show("A")["settings"]["site"]["latitude"] == -30.5
    with pytest.raises(ConfigError, match="km from"):  # the key allows that one change only
        on_sqlite.configure(A=f"{HERE}mistaken_position = [-30.0005, 135.0]").process([])


def test_a_daemon_that_is_told_late_ends_as_if_it_had_known(tmp_path, sqlite_url, mosquitto, moved):
    tables = f'[web]\nenabled = false\n[broker]\nurl = "{mosquitto.url}"'
    campaign = Campaign(tmp_path, sqlite_url).configure(tables, A=HERE, R="")

    def stored():
        return sum(row["samples"] for row in campaign.ask("status")["sites"].values())

    with Daemon("--config", campaign.path).start() as daemon, Logger(mosquitto.port) as logger:
        logger.send(between(moved, 0, ARRIVED + 1000))
        wait_for(lambda: stored() == 10 * (ARRIVED + 1000), "the samples")
        campaign.configure(tables, **dated(moved))
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_to_say("config reloaded")
        logger.send(between(moved, ARRIVED + 1000, moved.samples))
        wait_for(lambda: stored() == 10 * moved.samples, "the samples")
        assert daemon.stop() == 0
    (folder := tmp_path / "known").mkdir()
    known = Campaign(folder, f"sqlite:///{folder}/x.db").configure(**dated(moved))
    decoder = Decoder(known.config)
    messages = ((f"mt/{p.site}/data", encode_json(p)) for p in moved.packets(moved.samples))
    known.process(packet for message in messages for packet in decoder.decode(*message).packets)
    assert_same_results(sqlite_url, known.url, ["A", "A2", "R"])


def test_two_loggers_can_change_places_afterwards(on_sqlite):
    survey = half_spaces(2000, A=10, B=1000)
    swapped = [
        replace(packet, site={"A": "B", "B": "A"}[packet.site])
        if packet.first >= survey.first + 1000
        else packet
        for packet in survey.packets(500)
    ]
    on_sqlite.configure(A='sources = [{topic = "l/1"}]', B='sources = [{topic = "l/2"}]').process(
        swapped
    )
    at = time_at(survey, 1000)
    turns = 'sources = [{{topic = "l/{}", until = {at}}}, {{topic = "l/{}", since = {at}}}]'
    on_sqlite.configure(A=turns.format(1, 2, at=at), B=turns.format(2, 1, at=at)).process([])
    with Store.read(on_sqlite.url) as store:
        for site, values in survey.values.items():
            read = Archive(store).read(
                Stream(site, survey.rate_hz), survey.first, survey.first + 2000
            )
            np.testing.assert_array_equal(read.values, values)
    assert rho(on_sqlite.show("B")) == approx(1000, rel=0.1)


@pytest.mark.parametrize("encode", [encode_json, encode_mseed])
def test_one_topic_is_divided_at_the_sample(encode):
    survey = half_spaces(400, L7=1)
    at = [time_at(survey, sample) for sample in (100, 150, 300)]
    sites = {
        "S1": [{"topic": "l/7", "until": at[0]}],
        "S2": [{"topic": "l/7", "since": at[1], "until": at[2]}, {"topic": "l/8", "since": at[2]}],
    }
    config = parse_config(
        {"sites": {s: {"sample_rate": 1, "sources": each} for s, each in sites.items()}}
    )
    decoder, (early, late) = Decoder(config), survey.packets(300)
    found = decoder.decode("l/7", encode(early)).packets
    assert {(p.site, p.first - survey.first, p.stop - survey.first) for p in found} == {
        ("S1", 0, 150),
        ("S2", 150, 300),
    }
    with pytest.raises(InputError, match=f"no site takes this logger's samples at {at[2]}"):
        decoder.decode("l/7", encode(late))


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [("S1", None, {"topic": "mt/S1/data"}), ("L7", {"files": "L7*"}, {"files": "L7*"})],
)
def test_one_file_is_divided_too(tmp_path, name, first, second):
    survey = half_spaces(400, L7=1)
    sites = {
        "S1": {"sample_rate": 1, "until": time_at(survey, 100), "sources": [first] * bool(first)},
        "S2": {"sample_rate": 1, "since": time_at(survey, 150), "sources": [second]},
    }
    found = read(write_csv(tmp_path / f"{name}.csv", survey, "L7"), parse_config({"sites": sites}))
    spans = [(p.site, p.first - survey.first, p.stop - survey.first) for p in found]
    assert spans == [("S1", 0, 150), ("S2", 150, 400)]


def test_a_finished_site_is_quiet_shown_and_still_a_remote(campaign):
    survey = half_spaces(2 * HOUR, A=100, B=10)
    survey.values["B"][:, HOUR:] = np.nan
    survey.values["B"][EX, 1200:HOUR] = 1.0
    campaign.configure(A="", B="").process(survey.packets(600))
    with Store.open(campaign.url) as store:

        def open_alerts():
            watch = ServiceAlerts(store, campaign.config, time.time() - 86400)
            watch.settle()
            watch.check_links(time.time())
            watch.check_links(time.time() + 3600)
            return {each["kind"] for each in campaign.ask("alerts", "B", "--open")["alerts"]}

        assert open_alerts() >= {"link_silent", "dead_channel"}
        campaign.configure(A="", B=f"until = {time_at(survey, HOUR)}")
        adopt_config(store, campaign.config)
        assert open_alerts() == set()
        campaign.process([])
        assert open_alerts() == set()
        assert [row["site"] for row in Documents(store).array()["sites"]] == ["A", "B"]
        with store.writing() as transaction:
            key_values.note_heartbeat(transaction, "main")
    row = campaign.ask("status", "B")["sites"]["B"]
    assert row["finished"] and row["health"] != "critical"
    assert rho(campaign.show("B"), (1, 0)) == approx(10, rel=0.05)
    assert ["B"] in [row["remotes"] for row in campaign.show("A")["responses"]]


def test_nobody_waits_for_a_site_outside_its_dates():
    def limit(**keys):
        config = parse_config({"sites": {"A": {"sample_rate": 1}, "B": {"sample_rate": 1} | keys}})
        a, b = (Stream(site, config.sites[site].sample_rate) for site in "AB")
        arrivals = Arrivals(config, [a, b])
        arrivals.add([Extent(a, 0, 5000, 31), Extent(b, 0, 1000, 31)], now_s=0)
        return arrivals.limits(now_s=1, date_s=5001)[a]

    assert limit() == 1000
    assert limit(until=datetime.fromtimestamp(1000, UTC)) == 5000


def test_remotes_are_those_that_recorded_at_the_same_time():
    def days(first, last):
        return {"sample_rate": 1, "since": f"2024-03-{first:02}", "until": f"2024-03-{last:02}"}

    sites = {"S1": days(1, 5), "S2": days(5, 9), "S3": days(4, 9), "Z": {"sample_rate": 1}}
    remotes = parse_config({"sites": sites}).remotes
    assert set(remotes["S1"]) == set(remotes["S2"]) == {"S3", "Z"}


def test_a_mended_config_applies_at_once_or_marks_the_result(campaign, tmp_path):
    survey = half_spaces(HOUR, A=100, B=10)
    survey.values["A"][[EY, HX]] *= -1
    before = campaign.configure(A="", B="").process(survey.packets(HOUR)).ask("show")["sites"]
    mended = "channels.ey.gain = -1\nchannels.hx.gain = -1"
    after = campaign.configure(A=mended, B="").ask("show")["sites"]
    for shown, sign in ((before, -1), (after, 1)):
        assert np.real(shown["B"]["intersite"][0][0][0][0]) == approx(sign, abs=0.3)
    np.testing.assert_allclose(z_of(after["A"])[:, 1, 1], -z_of(before["A"])[:, 1, 1], rtol=1e-3)
    campaign.run("export", "A", "--out", tmp_path)
    np.testing.assert_allclose(read_impedance(tmp_path / "A.edi").z, z_of(after["A"]), rtol=1e-5)
    assert product.ask("show", "--db", campaign.url)["sites"] == before

    campaign.configure("[despike]\nelectric_deviations = 9", A=mended, B="")
    assert "OUT OF DATE" in campaign.run("show")
    campaign.process([])  # as a daemon's restart does, it stores the config and works nothing again
    assert "reprocess" in product.ask("show", "--db", campaign.url)["sites"]["A"]["out_of_date"]
    campaign.run("export", "A", "--out", tmp_path)
    assert "Out of date" in (tmp_path / "A.edi").read_text()
    campaign.run("reprocess", "--workers", 1)
    assert campaign.show("A")["out_of_date"] is None


def test_dipoles_borrow_a_field_with_its_calibration(on_sqlite):
    survey = half_spaces(2 * HOUR, BASE=100, ROVER=400, R=10)
    base, rover = survey.values["BASE"], survey.values["ROVER"]
    base[[HX, HY]] = 20 * np.array([rover[HY], -rover[HX]])  # in counts, and turned by 90 degrees
    base[EX:] = rover[: HZ + 1] = np.nan
    counts = "declination_deg = 90\nchannels.hx.gain = 0.05\nchannels.hy.gain = 0.05"
    on_sqlite.configure(BASE=counts, ROVER="", R="").process(survey.packets(HOUR))
    assert on_sqlite.show("ROVER")["period"] == []

    on_sqlite.configure(BASE=counts, ROVER='magnetics_from = "BASE"', R="")
    assert "reprocess" in on_sqlite.show("ROVER")["out_of_date"]
    shown = on_sqlite.process([]).show("ROVER")
    assert (rho(shown), rho(shown, (1, 0))) == approx((400, 400), rel=0.05)
    assert shown["phase"][0][0][1] == approx(45, abs=2) and shown["tipper"][0] == [None, None]
    assert {name for row in shown["responses"] for name in row["remotes"]} == {"R"}
    assert "those of BASE" in on_sqlite.run("show", "ROVER")

    table = on_sqlite.run("show", "BASE")
    cells = next(line for line in table.splitlines() if "±" in line).split()
    assert "Mxx" in table and "rho" not in table
    assert complex(cells[5].replace("i", "j")) == approx(1, abs=0.3) and cells[-1] == "R"

    on_sqlite.run("mask", "BASE", "--channel", "hy", "--reason", "a loose coil")
    assert on_sqlite.show("ROVER")["period"] == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"magnetics_from": "C"}, "is not a site"),
        ({"magnetics_from": "B"}, "borrows its field too"),
        ({"magnetics_from": "A", "sample_rate": 8}, "does not record at 8 Hz"),
        ({"magnetics_from": "A", "remotes": ["A"]}, "no magnetic field apart"),
        ({"since": "2024-03-02", "until": "2024-03-01"}, "since must be before until"),
        ({"until": "March"}, "not a time"),
        ({"since": "2024-03-02", "sources": [{"topic": "mt/A/data"}]}, "both take one logger"),
        ({"sources": [{"since": "2024-03-02"}]}, "dates need a topic"),
        ({"until": "2024-03-01", "sources": [{"topic": "x", "since": "2024-03-02"}]}, "outside"),
    ],
)
def test_a_config_that_cannot_be_is_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        parse_config({"sites": {"A": {"sample_rate": 1}, "B": {"sample_rate": 1} | keys}})
