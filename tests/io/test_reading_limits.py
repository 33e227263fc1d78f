import bz2
import gzip
import lzma
import sys
import zipfile

import pandas as pd
import pytest
from support import run_python

import bayes_gzt as gzt

DATA = pd.DataFrame({"id": [1] * 5000, "y": 2.5, "x": 0})
TEXT = DATA.to_csv(index=False).encode()


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", TEXT)


WRITERS = {
    "csv": lambda path: path.write_bytes(TEXT),
    "csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": zipped,
    "parquet": DATA.to_parquet,
    "xlsx": lambda path: DATA[:500].to_excel(path, index=False),
    "dta": lambda path: DATA.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_limits_name_the_option_that_raises_them(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"a.{suffix}")
    with pytest.raises(
        ValueError, match=r"over the limit of 20,000 bytes.*max_bytes=\d+ \(--max-b"
    ):
        gzt.read_table(path, max_bytes=20_000)
    with pytest.raises(ValueError, match="3 columns, over the limit of 2.*max_columns=3"):
        gzt.read_table(path, max_columns=2)
    assert gzt.read_table(path, max_columns=3).iloc[-1].tolist() == [1, 2.5, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_file_too_large_for_the_memory(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TEXT * 100) * 100)
    code = f"""
import resource
from bayes_gzt import read_table
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    read_table({str(tmp_path / "a.csv.gz")!r})
except ValueError as error:
    print(error)
"""
    assert "too large to read in the" in run_python(code)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"header": 0}, "at least 1"),
        ({"footer": -1}, "at least 0"),
        ({"clock": "mm:ss"}, "Did you mean 'm:s'"),
        ({"row_names": 1}, "True or False"),
        ({"text": "y", "numeric": "y"}, "both text and numeric"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        gzt.read_table("a.csv", **options)
