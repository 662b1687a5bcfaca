"""Run the code in the manual's pages. As a script, bring the tutorials up to date with it.

The script rewrites each block of text that directly follows a block of code with what that code
printed, and replaces the pictures that the tutorial shows. Name tutorials to run only those.
"""

import contextlib
import io
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import matplotlib

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
_WIDTH = 88
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path) -> tuple[str, dict[str, Any]]:
    """Run a page in the current folder. Return its text with fresh output, and its variables.

    Python always runs. A shell command runs if it is ``gym-dtd`` and the page shows its output.
    """
    matplotlib.use("Agg")
    names: dict[str, Any] = {"__name__": "snippet"}

    def refreshed(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["language"] == "python":
                above = "\n" * block.string.count("\n", 0, block.start("code"))
                exec(compile(above + block["code"], str(page), "exec"), names)
            elif block["output"] is not None:
                print(_shell(block["code"]), end="")
        if block["output"] is None:
            return block[0]
        lines = printed.getvalue().splitlines()
        output = "".join(textwrap.fill(line, _WIDTH) + "\n" for line in lines)
        return block.string[block.start() : block.start("output")] + output + "```\n"

    return BLOCK.sub(refreshed, page.read_text("utf-8")), names


def _shell(command: str) -> str:
    program = Path(sys.executable).with_name("gym-dtd")
    command = command.replace("gym-dtd", f'"{program}"')
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


def pictures(text: str) -> list[str]:
    """Return the names of a tutorial's pictures, under which its own code saves them."""
    return re.findall(r"\]\(images/(.+?)\)", text)


def refresh(page: Path) -> None:
    """Rewrite a tutorial's output and pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text, _ = run(page)
        for name in pictures(text):
            shutil.copy(next(Path().rglob(name)), page.parent / "images" / name)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in sys.argv[1:] or sorted(TUTORIALS.glob("*.md")):
        refresh(Path(page).resolve())
