"""Run the examples of the README and the manual, and the notebooks in their quick mode.

With --refresh, run the notebooks in full instead, and store their outputs.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import api
import nbclient
import nbformat

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"


def check_links(page: Path, text: str) -> None:
    """Every relative link must reach a file, and a heading in it if it names one."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
        if not path.exists() or (
            anchor and anchor not in [h.lower().replace(" ", "-") for h in headings]
        ):
            raise SystemExit(f"{page.name} has a broken link to {target}#{anchor}")


def check_page(page: Path) -> None:
    """Run a page's Python blocks as one script, then its `bayes-gzt` commands."""
    text = page.read_text(encoding="utf-8")
    check_links(page, text)
    code = "\n".join(re.findall(r"(?s)```python\n(.*?)```", text))
    shell = "".join(re.findall(r"(?s)```sh\n(.*?)```", text)).replace("\\\n", "")
    commands = [["-c", code]] if code else []
    commands += [
        ["-m", "bayes_gzt", *shlex.split(line, comments=True)]
        for line in re.findall(r"(?m)^(?:uv run )?bayes-gzt (.*)", shell)
    ]
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            done = subprocess.run(
                [sys.executable, *command],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise SystemExit(f"An example in {page.name} failed:\n{done.stderr}")


def check_notebook(path: Path, store: bool) -> None:
    """Run a notebook from top to bottom."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(
            notebook, cwd=folder, timeout=1200, record_timing=False, coalesce_streams=True
        )
    if store:
        for cell in notebook.cells:  # progress bars and warnings, which hold local paths
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


def main() -> None:
    """Check everything, two at a time."""
    refresh = "--refresh" in sys.argv
    if DATA.is_dir():
        os.environ.setdefault("BAYES_GZT_DATA", str(DATA))
    os.environ["BAYES_GZT_QUICK"] = "" if refresh else "1"
    if not refresh and api.PAGE.read_text(encoding="utf-8") != api.text():
        raise SystemExit("docs/api.md is out of date; run python docs/api.py")

    def check(path: Path) -> str:
        check_page(path) if path.suffix == ".md" else check_notebook(path, refresh)
        return f"ok {path.relative_to(ROOT)}"

    pages = [] if refresh else [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(check, [*sorted(ROOT.glob("notebooks/*.ipynb")), *pages]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
