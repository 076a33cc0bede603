"""The manual's examples, each page's in order, in a folder where the demo has been run.

A block under `<!-- not run: REASON -->` is only checked against the commands and their options.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import typer
import yaml

import gaiaphase
from docs.tools import generated
from gaiaphase.cli.app import app
from tests.promises import surface

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = ("README.md", "catalogs/README.md", "CONTRIBUTING.md", "CHANGELOG.md")
PAGES = [*(ROOT / name for name in OUTSIDE), *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(sh|python)\n(.*?)^```", re.M | re.S)


def text(page):
    return page.read_text(encoding="utf-8")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def runnable(page):
    return [(kind, code) for skipped, kind, code in BLOCK.findall(text(page)) if not skipped]


@pytest.fixture(scope="module")
def offline(tmp_path_factory):
    """Runs a command whose downloads would reach only a proxy of ours, and checks that none did."""
    asked = []

    class Proxy(BaseHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.requestline)

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
            "http_proxy": f"http://127.0.0.1:{server.server_port}",
            "https_proxy": f"http://127.0.0.1:{server.server_port}",
            "no_proxy": "127.0.0.1",
            "GAIAPHASE_CACHE": str(tmp_path_factory.mktemp("cache")),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }

        def run(command, folder):
            asked.clear()
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
            )
            assert done.returncode == 0, done.stdout + done.stderr
            assert not asked and "Traceback" not in done.stderr
            return done.stdout

        yield run
        server.shutdown()


@pytest.fixture(scope="module")
def demo(offline, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, offline(["gaiaphase", "demo"], folder)


def test_the_demo_finds_its_dwarfs_and_ends_with_the_report(demo):
    folder, printed = demo
    assert "Found 5 of 5 planted dwarfs" in printed
    assert (folder / "gaiaphase-demo" / "run" / "report" / "index.html").is_file()


@each([page for page in PAGES if runnable(page)])
def test_the_examples_run(page, demo, offline, tmp_path):
    shutil.copytree(demo[0], tmp_path, dirs_exist_ok=True)
    for name in ("jobs", "catalogs"):
        (tmp_path / name).symlink_to(ROOT / name)
    shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True)\n"
    steps = [code if kind == "python" else shell.format(code) for kind, code in runnable(page)]
    (tmp_path / "examples.py").write_text("\n".join(steps), encoding="utf-8")
    offline([sys.executable, "examples.py"], tmp_path)
    if page.name == "tutorial.md":
        pictures = set(re.findall(r"\]\(images/([^)]+)\)", text(page)))
        assert pictures and pictures == {path.name for path in tmp_path.glob("*.png")}


@each(PAGES)
def test_commands_and_options_exist(page):
    commands = typer.main.get_command(app).commands
    for _, kind, code in BLOCK.findall(text(page)):
        if kind == "python":
            compile(code, str(page), "exec")
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(
                line.replace("python jobs/full_sky.py", "gaiaphase search"), comments=True
            )
            if words[:1] == ["gaiaphase"]:
                known = {o for p in commands[words[1]].params for o in (*p.opts, *p.secondary_opts)}
                assert {word.split("=")[0] for word in words if word[:2] == "--"} <= known, line


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_every_page_and_public_name_is_listed():
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"({path})" not in text(PAGES[0])] == []
    listed = text(DOCS / "reference" / "python.md")
    assert [name for name in gaiaphase.__all__ if f"`{name}`" not in listed] == []


def test_the_generated_pages_are_current_and_whole():
    for page, content in generated.pages().items():
        assert text(page) == content, "run make docs-pages"
    sections = text(DOCS / "reference" / "commands.md").split("\n## ")
    sections = {"": sections[0]} | {part.split()[0]: part for part in sections[1:]}
    for command, flags in surface.commands().items():
        shown = set(re.findall(r"--[\w-]+", sections[command]))
        assert {flag for flag in flags if flag[:2] == "--"} <= shown, command
    listed = text(DOCS / "reference" / "settings.md")
    assert [name for name in surface.settings() if f"| `{name}` |" not in listed] == []


def test_the_source_names_only_pages_that_exist():
    for folder in ("gaiaphase", "jobs", "benchmarks"):
        for source in (ROOT / folder).rglob("*.py"):
            for path in re.findall(r"\bdocs/[\w/-]+\.md", text(source)):
                assert (ROOT / path).is_file(), (source, path)


def test_every_picture_is_shown():
    shown = "".join(map(text, PAGES))
    assert [p.name for p in (DOCS / "images").iterdir() if f"images/{p.name})" not in shown] == []


def test_the_version_is_the_same_everywhere():
    assert {
        tomllib.loads(text(ROOT / "pyproject.toml"))["project"]["version"],
        yaml.safe_load(text(ROOT / "CITATION.cff"))["version"],
        re.search(r"^## (.*)", text(ROOT / "CHANGELOG.md"), re.M)[1],
    } == {gaiaphase.__version__}
