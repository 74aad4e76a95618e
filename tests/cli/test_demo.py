import re

import pytest

from mtwatch.model.errors import ConfigError
from tests.support.product import ask, run


@pytest.mark.slow
def test_the_demo_tells_its_story_and_ends_on_the_page(tmp_path):
    folder = tmp_path / "demo"
    shown = " ".join(run("demo", "--folder", folder, "--seconds", 0).split())
    assert re.search("Alert polarity. CREEK.*The crew adds.*Alert noise_onset. FARM: near", shown)
    misfits = re.findall(r"(?:RIDGE|FARM|CREEK) 24 h \d+ \d+ ([\d.]+) %", shown)
    assert len(misfits) == 3 and max(map(float, misfits)) < 1
    assert (folder / "soundings.png").read_bytes().startswith(b"\x89PNG")
    assert "near-field" in (folder / "page.html").read_text()


def test_the_demo_overwrites_no_config_of_the_user(tmp_path):
    (tmp_path / "mtwatch.toml").write_text("[sites.A]")
    with pytest.raises(ConfigError, match="not the demo's"):
        run("demo", "--folder", tmp_path)


def test_practice_files_can_be_read_and_are_never_overwritten(tmp_path):
    run("demo", "--files", tmp_path, "--hours", 2)
    streams = ask("inspect", tmp_path)["streams"]
    assert [stream["samples"] for stream in streams] == [7200] * 15
    with pytest.raises(ConfigError, match="exists"):
        run("demo", "--files", tmp_path)
