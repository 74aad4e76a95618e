"""The guides' commands are run in order, and print what the guides show.

A block of text after a block of commands lists lines that must be in its output, but for their
digits. Commands that are followed by one are repeated until it holds, as a reader would wait.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.servers import free_port

CHECKOUT = Path(__file__).parents[2]
GUIDES = sorted((CHECKOUT / "docs/guides").glob("*.md"))
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
PATIENCE_S = 240


def outline(text):
    return " ".join(re.sub(r"\d[\d.]*", "0", text).split())


@contextmanager
def shell(root):
    """Gives a function from commands to whether all of them succeeded, and their output."""
    env = os.environ | {"HOME": str(root), "ROOT": str(root), "PATH": PATH, "COLUMNS": "200"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    bash = subprocess.Popen(["bash"], cwd=root, env=env, start_new_session=True, **pipes)

    def run(commands):
        (root / "block.sh").write_text(f"trap 'FAILED=1' ERR\n{commands}")
        bash.stdin.write(
            'FAILED=0; . "$ROOT/block.sh" >"$ROOT/out" 2>&1 </dev/null; echo $FAILED\n'
        )
        bash.stdin.flush()
        return bash.stdout.readline() == "0\n", (root / "out").read_text()

    try:
        yield run
    finally:
        os.killpg(bash.pid, signal.SIGKILL)  # our own session, with what it started
        bash.communicate()


@pytest.mark.slow
@pytest.mark.parametrize("guide", GUIDES, ids=lambda path: path.stem)
def test_a_guide_can_be_followed(guide, tmp_path):
    if "mosquitto" in guide.read_text() and not shutil.which("mosquitto", path=PATH):
        pytest.skip("Mosquitto is not installed")
    ports = {port: str(free_port()) for port in ("1883", "8883", "8765")}

    def moved(text):
        text = re.sub("|".join(ports), lambda port: ports[port[0]], text)
        text = text.replace(f"listener {ports['8883']}", f"listener {ports['8883']} 127.0.0.1")
        return re.sub(r"(?<![\w./])/(etc|opt|var|run)/", rf"{tmp_path}\g<0>", text)

    (tmp_path / "systemd").mkdir()
    for path in (CHECKOUT / "systemd").iterdir():
        (tmp_path / "systemd" / path.name).write_text(moved(path.read_text()))
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", moved(guide.read_text()), re.M | re.S)
    with shell(tmp_path) as run:
        assert run((Path(__file__).parent / "stand_ins.sh").read_text())[0]
        for (kind, commands), (next_kind, shown) in zip(
            blocks, [*blocks[1:], ("", "")], strict=True
        ):
            if kind not in ("sh", "python"):
                continue
            script = commands if kind == "sh" else f"python - <<'END'\n{commands}END\n"
            lines = [outline(line) for line in shown.splitlines() if next_kind == "text"]
            deadline_s = time.monotonic() + PATIENCE_S
            while True:
                succeeded, output = run(script)
                absent = [line for line in lines if line not in outline(output)]
                if not absent or time.monotonic() > deadline_s:
                    break
                time.sleep(1)
            assert not absent and (succeeded or "status" in script), f"{commands}\n{output}"


@pytest.mark.parametrize(
    "page", [CHECKOUT / "README.md", *(CHECKOUT / "docs").rglob("*.md")], ids=lambda p: p.stem
)
def test_every_link_of_the_manual_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.M)
            names = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in names, f"{target}#{anchor}"
