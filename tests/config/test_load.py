from contextlib import suppress

import pytest
from hypothesis import given

from mtwatch.config import load_config
from mtwatch.model.errors import ConfigError, MtwatchError
from tests.support.damage import damaged
from tests.support.formats import saved

CLEAN = """\
[estimate]
method = "ss"

[sites.North]  # Gelände
sample_rate = 1.0
channels.hx.gain = -1.5

[[sites.North.sources]]
date_order = "dmy"
channels.ey = "E2"
"""
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "CR": CLEAN.replace("\n", "\r"),
    "copied from a web page": CLEAN.replace(" =", "\u00a0=").replace("-1", "\u22121"),
    "letter case": CLEAN.replace("sites", "Sites").replace("ss", "SS").replace("ey", "Ey"),
    "Bx": CLEAN.replace("hx.gain", "Bx.Gain").replace("dmy", "DMY"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_config_as_people_save_it_is_the_same(content, tmp_path):
    clean = load_config(saved(tmp_path / "clean.toml", CLEAN))
    assert load_config(saved(tmp_path / "other.toml", content)).model_dump() == clean.model_dump()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1.0", "1,0", "line 5.*a decimal point"),
        ("1.0", "1/60", "fraction in quotes"),
        ("1.0", "1 Hz", "without its unit"),
        ('"ss"', "ss", 'text in "quotes"'),
        ('"ss"', "\u201css\u201d", "straight quotes"),
        ('"E2"', r'"C:\Users"', "single quotes"),
        ("sample_rate", "samplerate", "sites.North: unknown key.*did you mean sample_rate"),
        ("-1.5", "-1.5\nchannels.Bx.gain = 2.0", "channels.Bx: unknown channel"),
        ("-1.5", "[" * 5000, "nested too deeply"),
        ("date_order", 'topic = "t"\ndate_order', "date_order is for text files"),
        ("date_order", 'topic = "a/#/b"\ndate_order', "not an MQTT topic"),
        ('"E2"', '"E2"\nchannels.ex = "e2"', "one name to two channels"),
    ],
)
def test_a_mistake_is_named_with_its_cure(old, new, cause, tmp_path):
    with pytest.raises(ConfigError, match=f"mtwatch.toml: .*{cause}"):
        load_config(saved(tmp_path / "mtwatch.toml", CLEAN.replace(old, new)))


def test_a_damaged_config_raises_only_our_errors(tmp_path):
    @given(damaged(CLEAN.encode()))
    def feed(data):
        with suppress(MtwatchError):
            assert load_config(saved(tmp_path / "mtwatch.toml", data)).sites

    feed()
