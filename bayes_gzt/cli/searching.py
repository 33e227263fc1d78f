"""`bayes-gzt search`."""

import shlex
from argparse import Namespace

from ..api.model import design_of
from ..runtime.errors import counted
from . import inputs, output

# The models that are printed; `--json` has them all.
_SHOWN = 10


def search(args: Namespace) -> bool:
    """Rank covariance models, and give the best as options for `bayes-gzt fit`."""
    inputs.check_outputs([args.save], [args.data])
    model = inputs.model(args, [*filter(None, [args.time]), *args.slopes])
    if args.save:
        design_of(model).check_storable()
    size = f"{counted(model.n_obs, 'row')} in {counted(model.n_clusters, 'cluster')}"
    output.progress(f"searching for the covariance of {size}")
    found = model.search_covariance(
        **inputs.given(args, "time", "slopes", "criterion", "reml", "workers")
    )
    best, table = found.best, found.table
    if args.save:
        output.save(args, best)
    if args.json:
        facts = {"criterion": args.criterion, "reml": args.reml, "method": found.method}
        tables = {"models": table, "left_out": found.left_out, "coefficients": best.table()}
        output.print_json(output.described(best) | facts | tables)
        return best.converged
    names = ["formula", "variance", "correlation"]
    options = [f"--{name} {shlex.quote(table.loc[0, name])}" for name in names]
    print(
        f"The best of {counted(len(table), 'model')} by {args.criterion.upper()}, with "
        f"{len(found.left_out)} more left out:",
        table.head(_SHOWN)[[*names, "n_params", args.criterion, "delta"]].round(2).to_string(),
        f"To fit the first: {' '.join(options + ['--reml'] * args.reml)}",
        best.summary(),
        sep="\n\n",
    )
    return best.converged
