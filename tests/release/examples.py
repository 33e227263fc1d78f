"""Run the Python examples of each released README and manual, unchanged, against today's code.

The pages come from the git history, so a shallow clone needs `git fetch --unshallow` first.
Name pages, such as docs/studies.md, to run only those.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

RELEASES = ("051ae65", "3d79d96")
ROOT = Path(__file__).resolve().parents[2]


def git(*arguments: str) -> str:
    """What a git command prints."""
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise SystemExit(f"Cannot read the releases from git: {done.stderr}")
    return done.stdout


def passes(page: str, code: str) -> bool:
    """Run a page's blocks as one script in an empty folder, and say how it went."""
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
    print(f"FAILED {page}\n{done.stderr}" if done.returncode else f"ok {page}", flush=True)
    return not done.returncode


def examples(release: str) -> dict[str, str]:
    """The Python blocks of each of a release's pages that has any."""
    files = git("ls-tree", "-r", "--name-only", release, "README.md", "docs").splitlines()
    # The recipes of the architecture page use private modules, which may change.
    public = [file for file in files if file.endswith(".md") and "architecture" not in file]
    pages = {
        page: re.findall(r"(?s)```python\n(.*?)```", git("show", f"{release}:{page}"))
        for page in public
        if page in sys.argv[1:] or not sys.argv[1:]
    }
    return {f"{release}:{page}": "\n".join(blocks) for page, blocks in pages.items() if blocks}


def main() -> int:
    """The exit status: 0 if there were examples and all of them ran."""
    pages = {name: code for release in RELEASES for name, code in examples(release).items()}
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(passes, pages, pages.values()))
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
