"""HTML in which every string is text, unless it was made here."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

type Node = str | Iterable["Node"] | None


class Html(str):
    """Markup, which is not escaped again."""


def join(node: Node) -> Html:
    """Text and markup, one after another."""
    if isinstance(node, Html):
        return node
    if isinstance(node, str):
        return Html(escape(node))
    return Html("".join(map(join, node or ())))


def tag(name: str, *children: Node, **attributes: str) -> Html:
    """An element. The attribute `class_` stands for class."""
    written = "".join(f' {key.rstrip("_")}="{escape(v)}"' for key, v in attributes.items() if v)
    return Html(f"<{name}{written}>{join(children)}</{name}>")


def note(text: Node) -> Html:
    """A paragraph in smaller print."""
    return tag("p", text, class_="note")


def subsection(title: str, *children: Node) -> Html:
    """A heading and what follows it, which are printed on one page."""
    return tag("div", tag("h3", title), children, class_="together")


class Section(NamedTuple):
    """A part of the page. One with a `gist` is folded away, and shows only that."""

    heading: str
    body: Node
    gist: str = ""
    class_: str = ""

    @property
    def anchor(self) -> str:
        """The name by which a link reaches it."""
        return self.heading.lower().replace(" ", "-")

    def html(self) -> Html:
        """A link aims inside a folded section, which makes a browser unfold it."""
        heading = tag("h2", self.heading)
        if not self.gist:
            return tag("section", heading, self.body, id=self.anchor, class_=self.class_)
        summary = tag("summary", heading, tag("span", self.gist, class_="note"))
        return tag("details", summary, tag("div", self.body, id=self.anchor))


def table(header: Sequence[str], rows: Iterable[Sequence[Node] | str], words: int = 1) -> Html:
    """The first columns hold `words`, and the rest numbers. A row that is a string is a heading."""

    def line(cells: Sequence[Node] | str, kind: str = "td") -> Html:
        if isinstance(cells, str):
            return tag("tr", tag("th", cells, colspan=str(len(header))), class_="part")
        numbers = (tag(kind, cell, class_="n") for cell in cells[words:])
        return tag("tr", (tag(kind, cell) for cell in cells[:words]), numbers)

    element = tag("table", tag("thead", line(header, "th")), tag("tbody", map(line, rows)))
    return tag("div", element, class_="scroll")


def facts(items: Iterable[tuple[str, Node]], class_: str = "") -> Html:
    """A description list of (label, text)."""
    return tag("dl", ([tag("dt", label), tag("dd", text)] for label, text in items), class_=class_)


def attempt(make: Callable[[], Node], what: str) -> Html:
    """What `make` gives; or, where the model or the data allow no such thing, the reason."""
    try:
        return join(make())
    except ValueError as error:
        return note(f"{what} cannot be shown. {error}")
