import numpy as np

from tests.support import product
from tests.support.campaigns import z_of
from tests.support.pages import add_alert

ESTIMATE = "site interval_s start_time end_time period_s element"
BASIS = "grade method remotes reason estimate_id"
COLUMNS = {
    "impedances": f"{ESTIMATE} z_re z_im z_err {BASIS}",
    "tippers": f"{ESTIMATE} t_re t_im t_err {BASIS}",
    "site_flags": "site channel kind start_time end_time replaced basis",
    "site_alerts": "alert_id site kind subject cause state severity since fired_at resolved_at "
    "message",
}


def test_the_views_keep_their_columns_and_agree_with_the_commands(store, database_url, survey):
    product.process(store, product.config_for(survey), survey.packets(survey.samples))
    add_alert(store, "A")
    shown = product.ask("show", "--db", database_url)["sites"]["A"]
    with store.reading() as transaction:
        ask = transaction.exec_driver_sql
        for view, columns in COLUMNS.items():
            assert list(ask(f"SELECT * FROM {view}").keys()) == columns.split()
        best = "WHERE site = 'A' AND interval_s = 0 AND {} IS NOT NULL ORDER BY period_s, element"
        z = ask(f"SELECT element, z_re, z_im, z_err FROM impedances {best.format('z_re')}").all()
        t = ask(f"SELECT element, t_re, t_im FROM tippers {best.format('t_re')}").all()
        flags, alerts = (ask(f"SELECT kind FROM site_{name}").all() for name in ("flags", "alerts"))
    assert [row[0] for row in z[:4] + t[:2]] == ["xx", "xy", "yx", "yy", "zx", "zy"]
    known = np.isfinite(z_of(shown))
    np.testing.assert_allclose([complex(*row[1:3]) for row in z], z_of(shown)[known])
    np.testing.assert_allclose([row[3] for row in z], np.array(shown["z_err"], float)[known])
    assert [list(row[1:]) for row in t] == [
        pair for each in shown["tipper"] for pair in each if pair
    ]
    for name, rows in (("flags", flags), ("alerts", alerts)):
        listed = product.ask(name, "--db", database_url)[name]
        assert sorted(row.kind for row in rows) == sorted(each["kind"] for each in listed) != []
