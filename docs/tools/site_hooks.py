"""MkDocs hooks that add the pages from outside docs/, and a page for each public name."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
BORROWED = {
    "README.md": "index.md",
    "catalogs/README.md": "releases.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
"""A page's path in the repository, and that in the site."""
STUB = (ROOT / "gaiaphase" / "__init__.pyi").read_text(encoding="utf-8")
PUBLIC = {name: module for module, name in re.findall(r"^from (\S+) import (\w+) as", STUB, re.M)}
"""Each public name, and the module that defines it."""


def api_page(name: str) -> str:
    """Classes have a folder of their own, since some file systems take Sensitivity for
    sensitivity."""
    return f"api/{'classes/' * name[0].isupper()}{name}.md"


def on_config(config: MkDocsConfig) -> None:
    """List the API pages in the navigation."""
    section = next(each["Python API"] for each in config["nav"] if "Python API" in each)
    for title, upper in (("Functions", False), ("Classes", True)):
        names = sorted(name for name in PUBLIC if name[0].isupper() == upper)
        section.append({title: [{name: api_page(name)} for name in names]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that are not in docs/."""
    for source, page in BORROWED.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    for name, module in PUBLIC.items():
        content = f"::: gaiaphase{module}.{name}\n"
        files.append(File.generated(config, api_page(name), content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn links that are written for the repository into links within the site."""
    here = page.file.src_uri
    source = next((path for path, each in BORROWED.items() if each == here), f"docs/{here}")

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        moved = BORROWED.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(moved, posixpath.dirname(here) or ".")

    def link_name(code: re.Match[str]) -> str:
        return f"[{code[0]}](../{api_page(code[1])})" if code[1] in PUBLIC else code[0]

    markdown = re.sub(r"(?<=\]\()(?!http)[^)#]+", relink, markdown)
    return re.sub(r"`(\w+)`", link_name, markdown) if here == "reference/python.md" else markdown
