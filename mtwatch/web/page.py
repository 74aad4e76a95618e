"""The page as one HTML document, which loads nothing and runs no script but its own."""

import base64
import hashlib
from importlib import resources
from string import Template

_ASSETS = resources.files(__package__) / "assets"
_STYLES = "page", "forms", "table", "plot", "phone"
# They share one scope, in this order.
_SCRIPTS = (
    *("dom", "format", "source", "view_state", "scales", "marks", "pointer", "plot", "picture"),
    *("panel", "actions", "health", "curves", "tensors", "map", "pseudosections", "modes"),
    *("installation", "array", "readiness", "time_window", "overlays", "sounding", "series"),
    *("spectra", "time_frequency", "history", "earth", "selection", "masks", "downloads"),
    *("site", "main"),
)


def live(allows_writes: bool) -> tuple[str, str]:
    """The page that asks the API, and its content security policy."""
    return _assemble("null", "'self'", allows_writes)


def saved(answers: bytes) -> str:
    """The page that holds these answers, as JSON, and asks for nothing."""
    # In JSON a < can only be within a string, where its escape means the same.
    return _assemble(answers.decode().replace("<", "\\u003c"), "'none'")[0]


def _assemble(answers: str, may_ask: str, allows_writes: bool = False) -> tuple[str, str]:
    script = "\n".join(['"use strict";', *(_read(f"{name}.js") for name in _SCRIPTS)])
    style = "\n".join(_read(f"{name}.css") for name in _STYLES)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        f"connect-src {may_ask}; img-src data:; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'"
    )
    parts = {"policy": policy, "style": style, "script": script, "answers": answers}
    parts["access"] = "write" if allows_writes else "read"
    return Template(_read("index.html")).substitute(parts), policy


def _read(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
