"""The state machine, as timelines of one level a minute."""

import pytest

from mtwatch.alerts import service
from mtwatch.alerts.rules import rule_for
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation, Rule, advance, lapse
from mtwatch.config import parse_config
from mtwatch.config.alerts import KINDS, Alerts, Limit
from mtwatch.model.errors import ConfigError

RULE = Rule(fire_at=5, clear_below=3, fire_after_s=180, clear_after_s=120, no_data_after_s=180)
LETTERS = {None: ".", "pending": "p", "firing": "F", "no_data": "?", "resolved": "r"}


@pytest.mark.parametrize(
    ("levels", "phases"),
    [
        pytest.param("0555500", ".ppFFFr", id="fires and clears after its own delays"),
        pytest.param("5505505", "pp.pp.p", id="brief breaches never fire"),
        pytest.param("4444444", ".......", id="a level between the thresholds starts nothing"),
        pytest.param("5554444", "ppFFFFF", id="and ends nothing"),
        pytest.param("555040400", "ppFFFFFFr", id="a relapse restarts the wait to clear"),
        pytest.param("555    00", "ppFFF??Fr", id="no data is no recovery"),
        pytest.param("5550   00", "ppFFFF?Fr", id="nor does it count towards one"),
        pytest.param("55   55", "pppp.pp", id="a pending alert does not outlast its data"),
        pytest.param("55500555", "ppFFrppF", id="it can fire again"),
    ],
)
def test_timeline(levels, phases):
    alert, found = None, ""
    for minute, level in enumerate(levels):
        start_s, end_s = 60 * minute, 60 * minute + 60
        if level == " ":
            alert = alert and lapse(alert, RULE, end_s)
        else:
            alert = advance(alert, RULE, Observation(start_s, end_s, int(level)))
        found += LETTERS[alert and alert.phase]
    assert found == phases


def test_a_book_tells_nothing_of_pending_alerts_and_survives_being_saved():
    settings = Alerts(delays={"dead_channel": {"fire_after_s": 120.0, "clear_after_s": 0.0}})
    alerts, told = SiteAlerts(settings, "A", "test"), []
    for minute, level in enumerate([1, 0, 1, 1, 1, 0]):
        seen = Observation(60 * minute, 60 * minute + 60, level)
        alerts.observe(("dead_channel", "ex"), seen, lambda: Finding("flat", "ex is flat", "Look"))
        told += alerts.take_transitions(seen.end_s)
        saved, alerts = alerts.state(), SiteAlerts(settings, "A", "test")
        alerts.restore(saved)
    assert [(each.alert.phase, each.time_s) for each in told] == [
        ("firing", 240),
        ("resolved", 360),
    ]
    assert told[0].message == "A: ex is flat, since 1970-01-01T00:02:00Z. Look."


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_clears_no_higher_than_it_fires(kind):
    rule = rule_for(Alerts(), kind)
    assert 0 < rule.clear_below <= rule.fire_at


def test_a_limit_has_a_margin_before_it_clears():
    alerts, limit = (
        SiteAlerts(Alerts(), "A", "test"),
        Limit(reading="battery", below=11.5, margin=0.5),
    )
    volts = [12.4, 11.0, 12.4, 11.4, 11.3, 11.8, 11.8, 11.8, 12.1, 12.1]
    service.watch_limit(alerts, limit, [(300.0 * n, value) for n, value in enumerate(volts)])
    fired, resolved = alerts.take_transitions(3000)
    assert (fired.time_s, resolved.time_s, resolved.alert.phase) == (1200, 2700, "resolved")
    assert "battery is 11.3, below its limit of 11.5" in fired.message


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"alerts": {"delays": {"dead_chanel": {}}}}, "did you mean dead_channel"),
        ({"alerts": {"limits": [{"reading": "battery"}]}}, "needs below or above"),
        ({"alerts": {"limits": [{"reading": "t", "below": 5.0, "above": 1.0}]}}, "less than"),
        ({"alerts": {"baselines": {"A": {"start": "2024-02-01", "end": "2024-01-01"}}}}, "before"),
        ({"alerts": {"baselines": {"B": {"start": "2024-02-01"}}}}, "'B' is not a site"),
        ({"notices": {"receivers": {"ops": {"type": "webhook"}}}}, "url_env and url_file"),
        ({"notices": {"receivers": {"mqtt": {"type": "webhook", "url_env": "X"}}}}, "the broker"),
    ],
)
def test_a_wrong_setting_is_named(tables, words):
    with pytest.raises(ConfigError, match=words):
        parse_config({"sites": {"A": {"sample_rate": 1}}} | tables)
