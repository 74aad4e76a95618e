from dataclasses import replace
from datetime import timedelta

from mtwatch.cli.sounding_tables import print_soundings
from tests.support.soundings import make_sounding, with_row, without_row

PERIODS_S = (4, 8, 16, 32, 64, 512, 16_384)


def footer(sounding, capsys):
    print_soundings({"A": sounding}, as_json=False)
    return [line.strip() for line in capsys.readouterr().out.splitlines() if line.endswith(".")][
        :-1
    ]


def of_74_minutes():
    sounding = make_sounding(outputs=("ex", "ey"), periods_s=PERIODS_S)
    return replace(sounding, end=sounding.start + timedelta(minutes=74))


def waiting(sounding, period_s, output):
    sounding = without_row(sounding, period_s, output, "needs about 2 h more recording")
    return with_row(sounding, period_s, output, needs_s=7200)


def test_a_range_of_periods_holds_only_rows_that_share_the_remark(capsys):
    sounding = of_74_minutes()
    for period_s, output in ((4, "ex"), (8, "ex"), (64, "ex"), (64, "ey")):
        sounding = with_row(sounding, period_s, output, grade="untrustworthy", reason="it jumps")
    assert footer(sounding, capsys) == [
        "ex at 4 to 8 s: not to be trusted, because it jumps.",
        "ex, ey at 64 s: not to be trusted, because it jumps.",
    ]


def test_a_short_record_is_told_only_of_its_next_period(capsys):
    sounding = waiting(without_row(of_74_minutes(), 16_384, "ey"), 512, "ex")
    assert footer(waiting(sounding, 16_384, "ex"), capsys) == [
        "The next period, 512 s, needs about 2 h more recording."
    ]


def test_more_time_is_not_offered_where_shorter_periods_hold_no_signal(capsys):
    sounding = of_74_minutes()
    for output in ("ex", "ey"):
        sounding = waiting(without_row(sounding, 64, output, "it is all noise"), 512, output)
    assert footer(sounding, capsys) == ["ex, ey at 64 s: no value, because it is all noise."]
