"""Time `read_table` beside `pandas.read_csv`: python benchmarks/reading.py

Each reading runs in a process of its own, after a small one has loaded the libraries. Times are the
least of five. Memory is the rise in the process's peak, which needs Linux.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import bayes_gzt as gzt

ROWS, REPEATS = 300_000, 5


def study() -> pd.DataFrame:
    """Twelve columns: identifiers, labels, dates, counts and measurements, some missing."""
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    data = pd.DataFrame(
        {
            "id": [f"S{i:05}" for i in row // 6],
            "site": row // 3000,
            "arm": rng.choice(["Placebo", "Low", "High"], ROWS),
            "week": row % 6 * 4,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, ROWS), "D"),
            "age": rng.integers(18, 90, ROWS),
        }
    )
    for i, digits in enumerate((1, 2, 3, 4, 6, 6)):
        data[f"x{i}"] = np.where(
            rng.random(ROWS) < 0.02, np.nan, rng.normal(50, 10, ROWS).round(digits)
        )
    return data


def unique(data: pd.DataFrame, path: Path) -> Path:
    """A file whose identifiers and times all differ."""
    times = data["day"].min() + pd.to_timedelta(431 * np.arange(ROWS), "s")
    data.assign(id=[f"R_{7919 * i:x}" for i in range(ROWS)], day=times).to_csv(path, index=False)
    return path


def files(folder: Path) -> Iterator[tuple[str, Path, dict[str, str] | None]]:
    """Each case, its file, and the options that pandas needs, if it can be compared."""
    data, path = study(), folder / "a.csv"
    data.to_csv(path, index=False)
    yield "Clean CSV", path, {}
    data.to_csv(path, index=False, quoting=2)
    yield "Labels in quotes", path, {}
    data.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    yield "Semicolons, decimal commas", path, {"sep": ";", "decimal": ","}
    pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 12))).add_prefix("x").to_csv(
        path, index=False
    )
    yield "All 17-digit numbers", path, {}
    yield "Row ids and timestamps, none repeated", unique(data, path), {}
    wide = pd.DataFrame(np.random.default_rng(0).integers(10, 99, (50, 1900)))
    wide.add_prefix("v").to_csv(path, index=False)
    yield "50 rows and 1,900 columns", path, {}
    for name, blank in (("Aligned, with NA", "NA"), ("Aligned, with blanks", "")):
        some = data[["id", "week", "arm", "x0", "x1"]][:100_000]
        path.write_text(some.to_string(index=False, na_rep=blank))
        yield name, path, None
    book = openpyxl.Workbook()
    for row in [list(data), *data[:24].to_numpy().tolist()]:
        book.active.append(row)
    book.active["Z1048576"] = " "
    book.save(folder / "a.xlsx")
    yield "24 rows and a space in Z1048576", folder / "a.xlsx", None


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(reader: str, path: str, options: str) -> None:
    """Print the CPU seconds, the elapsed seconds and the megabytes of a reading."""
    warnings.simplefilter("ignore", gzt.GZTWarning)
    read = gzt.read_table if reader == "ours" else pd.read_csv
    read(Path(gzt.__file__).parent / "datasets" / "sleepstudy.csv")
    before, cpu, elapsed, peaks = peak_megabytes(), [], [], []
    for _ in range(REPEATS):
        start = time.process_time(), time.perf_counter()
        read(path, **json.loads(options))
        cpu.append(time.process_time() - start[0])
        elapsed.append(time.perf_counter() - start[1])
        peaks.append(peak_megabytes() - before)
    print(json.dumps([min(cpu), min(elapsed), peaks[0]]))


def run(reader: str, path: Path, options: dict[str, str]) -> list[float]:
    """`measure`, in a new process."""
    command = [sys.executable, __file__, reader, str(path), json.dumps(options)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    """Print a table."""
    with tempfile.TemporaryDirectory() as folder:
        for name, path, options in files(Path(folder)):
            ours = run("ours", path, {})
            line = f"{name}, {path.stat().st_size / 1e6:.0f} MB: "
            line += f"{ours[0]:.2f} s CPU, {ours[1]:.2f} s, {ours[2]:.0f} MB"
            if options is not None:
                theirs = run("pandas", path, options)
                line += f"; pandas {theirs[0]:.2f} s CPU, {theirs[1]:.2f} s, {theirs[2]:.0f} MB"
                line += f"; CPU ratio {ours[0] / theirs[0]:.1f}"
            print(line, flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
