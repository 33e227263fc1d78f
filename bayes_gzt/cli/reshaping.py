"""Reading a file with --fill and --long, which Python leaves to pandas and `to_long`."""

from argparse import Namespace
from collections.abc import Callable, Sequence

import pandas as pd

from ..io import table
from ..io.options import Options
from ..io.reshaping import wide
from ..runtime.errors import counted
from .output import progress


def _wanted(items: list[str]) -> wide.Wanted:
    wanted: dict[str, float | None] = {}
    for item in items:
        name, equals, time = item.partition("=")
        try:
            wanted[name] = float(time) if equals else None
        except ValueError:
            raise ValueError(f"In --long {item}, the time must be a number.") from None
    return wanted


def _fill(frame: pd.DataFrame, names: Sequence[str], cluster: Sequence[str]) -> None:
    """Fill the cluster's columns first, so that no other value passes to the next cluster."""
    for name in sorted(names, key=lambda name: name not in cluster):
        blank = frame[name].isna().sum()
        frame[name] = (frame if name in cluster else frame.groupby(list(cluster)))[name].ffill()
        progress(f"filled {name!r} down in {counted(blank - frame[name].isna().sum(), 'row')}")


def read(
    path: str,
    options: Options,
    choose: Callable[[list[str]], table.Choice],
    cluster: Sequence[str],
    args: Namespace,
) -> pd.DataFrame:
    """The columns that `choose` picks from those that the table has once it is reshaped."""
    if not args.long and (args.time_name or args.value_name):
        raise ValueError("--time-name and --value-name name the columns that --long makes; add it.")
    stacking = None
    offered: list[str] = []

    def choose_wide(names: list[str]) -> table.Choice:
        nonlocal stacking, offered
        if args.long:
            time = args.time_name or "time"
            wanted = _wanted(args.long)
            stacking = wide.stacking_of(names, wanted, time, args.value_name, options.dates)
        offered = [*stacking.kept, stacking.time, *stacking.measures] if stacking else names
        choice = choose(offered)
        choice = table.Choice(*map(stacking.sources, choice)) if stacking else choice
        filled = [*cluster, *args.fill] if args.fill else []
        return choice._replace(columns=list(dict.fromkeys([*choice.columns, *filled])))

    frame = table.read(path, options, choose_wide)
    _fill(frame, args.fill, cluster)
    if stacking:
        frame = wide.stack(frame, stacking)
        times = zip(frame.index, frame[stacking.time], strict=True)
        frame.index = pd.Index([f"{line} at {stacking.time} {time}" for line, time in times])
    if cluster[0] in frame and frame[cluster[0]].dropna().is_unique:
        frame.attrs["names"] = offered  # for the advice on wide data
    return frame
