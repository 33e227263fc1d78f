"""Reading a report without a browser, and data that suit many models."""

import json
import re
import shlex
from html.parser import HTMLParser

import numpy as np
import pandas as pd

from bayes_gzt.api.result import data_of, inferred_of
from bayes_gzt.cli import main
from bayes_gzt.report.study import Choices, Study


class Page(HTMLParser):
    """The tags, the pieces of text, the text inside SVG, and the rows of tables."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.drawn, self.rows, self._open = [], [], [], [], []
        self._headings, self._tables = [], []
        self.contents, self.headings, self.folded = [], [], []
        self.feed(html)
        self.text = " ".join(self.pieces)

    def section(self, heading):
        """The pieces of text under a heading of the second level."""
        start = self.pieces.index(heading) + 1
        end = min((place for place in self._headings if place >= start), default=None)
        return self.pieces[start:end]

    def table(self, column):
        """The first table that has this column, as text."""
        start = next(i for i, row in enumerate(self.rows) if column in row)
        end = min((place for place in self._tables if place > start), default=None)
        return pd.DataFrame(self.rows[start + 1 : end], columns=self.rows[start])

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open += [tag] * (tag != "meta")
        self._headings += [len(self.pieces)] * (tag == "h2")
        self._tables += [len(self.rows)] * (tag == "table")
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        if self._open[-1:] == ["h2"]:
            self.headings.append(data)
            self.folded += [data] * ("details" in self._open)
        if "nav" in self._open:
            self.contents.append(data)
        elif "style" not in self._open:
            (self.drawn if "svg" in self._open else self.pieces).append(data)
        if self._open[-1:] in (["td"], ["th"]):
            self.rows[-1][-1] += data


def page_of(result, folder, **options):
    result.report(folder / "report.html", **options)
    return Page((folder / "report.html").read_text("utf-8"))


def study_of(result, **choices):
    return Study(inferred_of(result), data_of(result), Choices(**choices))


def command_page(capsys, folder, data, command, status=0):
    """The page and the JSON of a command, such as "fit --formula ...", on some data."""
    data.to_csv(folder / "data.csv", index=False)
    files = [str(folder / "data.csv"), "--report", str(folder / "report.html"), "--json"]
    name, *options = shlex.split(command)
    assert main([name, *files, *options]) == status, capsys.readouterr().err
    return Page((folder / "report.html").read_text("utf-8")), json.loads(capsys.readouterr().out)


def assert_states(text, values):
    """These numbers stand in the text in this order, each rounded to the digits shown."""
    written = iter(re.findall(r"-?\d[\d,]*\.?\d*", text.replace("−", "-")))
    for value in values:
        assert any(
            len(digits := word.rstrip(".,").replace(",", "")) > 1
            and abs(float(digits) - value) <= 0.501 * 10 ** -len(digits.partition(".")[2])
            for word in written
        ), (value, text)


def visits(n=45, m=4):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "v": np.tile(np.arange(m), n)})
    data["t"], data["x"] = data["v"] + 0.8 * rng.random(n * m), rng.normal(500, 200, n * m)
    data["g"] = np.array(["a", "b"])[data["id"] % 2]
    noise = rng.normal(size=n)[data["id"]] + rng.normal(size=n * m)
    data["y"] = 10 + data["t"] - 0.25 * data["t"] ** 2 + (data["g"] == "b") * data["t"] / 3 + noise
    data["count"] = rng.poisson(np.exp(data["y"] / 1.5 - 6))
    return data.assign(sick=np.where(data["y"] > 11, "yes", "no"))


# Neither the alphabet nor the numbers in them give their order.
VISITS = ["Screening", "Week 6", "Month 3", "End"]


def labelled_trial(n=36):
    """Three arms. High falls by 2 at each visit; `visitn` and `day` run in step with `visit`."""
    rng, m = np.random.default_rng(1), len(VISITS)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "visitn": np.tile(np.arange(m), n)})
    data["visit"] = np.array(VISITS)[data["visitn"]]
    data["day"] = 30 * data["visitn"] + rng.integers(0, 9, n * m)
    data["arm"] = np.array(["Placebo", "Low", "High"])[data["id"] % 3]
    data["sex"] = np.where(data["id"] < n // 4, "F", "M")
    data["base"] = rng.normal(50, 5, n)[data["id"]]
    slope = data["arm"].map({"Placebo": 0, "Low": 0.4, "High": 2}) * (1 + (data["sex"] == "F"))
    noise = rng.normal(0, 1.5, n)[data["id"]] + rng.normal(size=n * m)
    return data.assign(y=data["base"] - slope * data["visitn"] + noise)
