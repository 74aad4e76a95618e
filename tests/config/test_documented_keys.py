import re
from pathlib import Path

import pytest
from pydantic import BaseModel

from mtwatch.config import Config, load_config
from mtwatch.model.errors import ConfigError

DOCS = Path(__file__).parents[2] / "docs"
SITE = "[sites.A]\nsample_rate = 1.0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no sites"),
        ("[sites.A]\n", "sites.A.sample_rate: this key is required"),
        ("[sites.A]\nsample_rat = 1", "did you mean sample_rate"),
        ("[sites.A]\nsample_rate = 0", "sites.A.sample_rate: 0 is not a sample rate"),
        ("[sites.A]\nsample_rate = nan", "not a sample rate"),
        ('[sites."a/b"]\nsample_rate = 1', "is not a name"),
        (SITE + 'remotes = ["a"]', "is not a site"),
        (SITE + 'method = "rr"', "needs a remote"),
        (SITE + "channels.ex.gain = 0", "sites.A.channels.ex.gain"),
        (SITE + "[estimate]\ncoherence_min = 2", "estimate.coherence_min"),
        (SITE + '[broker]\nurl = "mqtt://me:sesame@127.0.0.1"', "may not hold a login"),
        (SITE + '[broker]\npassword = "sesame"', "password_"),
        (SITE + "latitude = = 3", "line 3"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_config_gets_one_line_with_the_file_and_the_cause(tmp_path, text, message):
    path = tmp_path / "field.toml"
    path.write_text(text)
    with pytest.raises(ConfigError) as raised:
        load_config(path)
    said = str(raised.value)
    assert said.startswith(str(path)) and message in said
    assert "\n" not in said and "sesame" not in said


def tables(model):
    yield model
    for field in model.model_fields.values():
        kinds = [field.annotation]
        while kinds:
            kind = kinds.pop()
            kinds += getattr(kind, "__args__", ())
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from tables(kind)


def test_the_docs_name_every_key():
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in DOCS.glob("*.md"))))
    keys = {f.alias or key for table in tables(Config) for key, f in table.model_fields.items()}
    assert keys - words == set()
