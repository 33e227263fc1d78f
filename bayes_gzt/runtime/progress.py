"""Progress: a live bar where someone is watching, and a few plain lines in a log."""

import sys
from collections.abc import Iterable

from tqdm import tqdm

# Work that ends sooner than these seconds says nothing.
_BAR_DELAY = 1.0
_LOG_DELAY = 10.0
# A log gets a line for each quarter of the work.
_LOG_LINES = 4


class _Lines(tqdm):
    """A bar that writes a whole line as each share of the total is reached, and nothing else."""

    _shares_written = 0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        shares = min(_LOG_LINES * self.n // self.total, _LOG_LINES) if self.total else 0
        if shares > self._shares_written and self.format_dict["elapsed"] >= self.delay:
            self._shares_written = shares
            print(self, file=sys.stderr, flush=True)
        return False

    def close(self) -> None:
        if not getattr(self, "disable", True):
            self.display()
            self.leave = False  # or tqdm would end with a blank line
            super().close()


def _watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, which can redraw a line."""
    kind = type(sys.stderr).__module__.partition(".")[0]
    return kind in ("ipykernel", "marimo") or getattr(sys.stderr, "isatty", bool)()


def progress_bar(
    iterable: Iterable[object] | None = None,
    *,
    desc: str,
    total: int | None = None,
    initial: int = 0,
    disable: bool = False,
) -> tqdm:
    """A tqdm bar on standard error, to iterate over or to `update` within a `with` block."""
    disable = disable or sys.stderr is None
    shared = {"desc": desc, "total": total, "initial": initial, "disable": disable}
    if _watched():
        return tqdm(iterable, delay=_BAR_DELAY, mininterval=0.5, **shared)
    layout = "{desc}: {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
    return _Lines(iterable, delay=_LOG_DELAY, bar_format=layout, **shared)
