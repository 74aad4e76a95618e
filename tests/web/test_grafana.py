"""The example dashboard asks only for what there is."""

import json
import re
from pathlib import Path

from mtwatch.db.store import Store
from tests.support.pages import add_alert
from tests.support.product import run

DASHBOARD = json.loads((Path(__file__).parents[2] / "examples/grafana.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


def test_its_metrics_exist():
    manual = (Path(__file__).parents[2] / "docs/web.md").read_text()
    names = {name for each in TARGETS for name in re.findall(r"mtwatch_\w+", each.get("expr", ""))}
    assert len(names) == 4 and all(f"`{name}`" in manual for name in names)


def test_its_queries_give_rows_on_postgresql(campaign_store, postgresql_url):
    run("restore", campaign_store.path, "--db", postgresql_url)
    chosen = {"site:sqlstring": "'FULL'"}

    def rows(query):
        query = re.sub(r"\$__timeFilter\((\w+)\)", r"\1 > '2020-01-01'", query)
        query = re.sub(r"\$\{(.+?)\}", lambda name: str(chosen[name[1]]), query)
        with store.reading() as transaction:
            return transaction.exec_driver_sql(query).all()

    with Store.open(postgresql_url) as store:
        add_alert(store, "FULL")
        for variable in DASHBOARD["templating"]["list"][2:]:
            chosen[variable["name"]] = rows(variable["query"])[0][0]
        assert all(rows(each["rawSql"]) for each in TARGETS if "rawSql" in each)
