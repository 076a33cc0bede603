"""Run the tutorial, and renew its pictures and printed output: python -m docs.tools.run_tutorial

An example's output replaces the `text` block that follows it, if there is one.
"""

import io
import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^(?P<example>(?P<skip><!-- not run: [^\n]+ -->\n)?"
    r"```(?P<kind>sh|python)\n(?P<code>.*?)^```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?",
    re.M | re.S,
)


def shell(code: str) -> str:
    """What a script prints, with no downloaded catalogue to change it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "100", "GAIAPHASE_CACHE": "cache"}
    return subprocess.check_output(["bash", "-ec", code], env=environment, text=True)


def main() -> None:
    """Run each example in turn, in a folder where the demo has been run."""
    names: dict[str, object] = {}

    def executed(found: re.Match[str]) -> str:
        if found["skip"]:
            return found[0]
        with redirect_stdout(io.StringIO()) as printed:
            if found["kind"] == "sh":
                print(shell(found["code"]))
            else:
                exec(found["code"], names)
        lines = printed.getvalue().replace(f"{Path.cwd()}{os.sep}", "").rstrip().splitlines()
        output = "\n".join(["", "```text", *map(str.rstrip, lines), "```", ""])
        return found["example"] + output * bool(found["output"])

    page = DOCS / "tutorial.md"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shell("gaiaphase demo")
        text = EXAMPLE.sub(executed, page.read_text(encoding="utf-8"))
        for name in re.findall(r"\]\(images/([^)]+)\)", text):
            with Image.open(name) as picture:
                small = picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
                small.save(DOCS / "images" / name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
