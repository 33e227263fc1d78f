"""`--report`: the page of `Result.report`, with the command that made it."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..api.fit import Fit
from ..api.posterior import Posterior
from ..api.result import data_of, inferred_of
from ..bayes.sampled import Sampled
from ..design.design import Design
from ..inference.fitted import Fitted
from ..report import page
from ..report.asked import Asked
from ..report.study import Choices, Study, check_units


def units(args: Namespace, design: Design) -> dict[str, str]:
    """Those of `--unit`, checked."""
    if args.unit and not args.report:
        raise ValueError("--unit labels the report; add --report FILE.html.")
    found = {}
    for text in args.unit or ():
        name, sign, unit = text.rpartition("=")
        if not sign:
            raise ValueError(f"--unit takes COLUMN=UNIT, such as weight=kg, not {text!r}.")
        found[name.strip()] = unit.strip()
    check_units(found, [*design.usage.columns, design.response_name])
    return found


def write(args: Namespace, result: Fit | Posterior, asked: Asked) -> None:
    """The factor of `--means` is the report's group, if it can serve as one."""
    inferred: Fitted | Sampled = inferred_of(result)  # type: ignore[arg-type, assignment]
    data, cov = data_of(result), getattr(args, "cov", None)  # type: ignore[arg-type]
    choices = Choices(units=units(args, inferred.design), level=args.level, cov=cov)
    if len(args.means or ()) == 1 and Study(inferred, data, choices).suits_group(args.means[0]):
        choices = replace(choices, group=args.means[0])
    origin = page.Origin(Path(args.data).expanduser(), args.typed, tuple(args.warnings))
    page.write(args.report, inferred, data, choices, origin, asked=asked)
