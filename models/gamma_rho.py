"""The supplement's figures of γ against ρ, for exchangeable, AR(1) and banded matrices."""

import common
import numpy as np
from matplotlib.figure import Figure

import bayes_gzt as gzt

SIZES = (2, 5, 10, 20)
PANELS = [("exchangeable", 0), ("AR(1)", 0), ("banded", 0), ("AR(1)", 1), ("banded", 1)]


def gamma(structure: str, m: int, rho: np.ndarray) -> np.ndarray:
    """γ for each ρ. Its first two entries are those at (2, 1) and (3, 1)."""
    lag, r = np.abs(np.subtract.outer(np.arange(m), np.arange(m))), rho[:, None, None]
    power = {"exchangeable": lag > 0, "AR(1)": lag, "banded": lag}[structure]
    return gzt.transform(r**power * ((lag <= 1) | (structure != "banded")))


def limits(structure: str, m: int) -> tuple[float, float]:
    """The ρ between which the matrix is positive definite."""
    edge = 1 / (2 * np.cos(np.pi / (m + 1)))
    return {"exchangeable": (-1 / (m - 1), 1.0), "AR(1)": (-1.0, 1.0), "banded": (-edge, edge)}[
        structure
    ]


def main(argv: list[str] | None = None) -> None:
    """Draw the figure, and print one point of each curve."""
    args = common.parser(__doc__, 200, "points on each curve").parse_args(argv)
    page, rows = Figure(figsize=(10.5, 6), layout="constrained"), []
    axes = page.subplots(2, 3).ravel()
    axes[3].remove()
    for ax, (structure, entry) in zip(np.delete(axes, 3), PANELS, strict=True):
        rows.append([structure, f"({entry + 2}, 1)", *[""] * entry])
        for i, m in list(enumerate(SIZES))[entry:]:
            rho = np.linspace(*limits(structure, m), args.replicates + 2)[1:-1]
            ax.plot(rho, gamma(structure, m, rho)[:, entry], color=f"C{i}", label=f"m = {m}")
            rows[-1].append(f"{gamma(structure, m, np.array([0.4]))[0, entry]:.4f}")
        ax.set(
            title=structure,
            xlabel="ρ, the (2, 1) entry of R",
            ylabel=f"({entry + 2}, 1) entry of log R",
        )
    page.legend(
        *axes[0].get_legend_handles_labels(),
        loc="center",
        bbox_to_anchor=(0.18, 0.27),
        frameon=False,
    )
    common.show("γ at ρ = 0.4", ["structure", "entry", *(f"m = {m}" for m in SIZES)], rows)
    args.output.mkdir(parents=True, exist_ok=True)
    page.savefig(args.output / "gamma-rho.png", dpi=90)


if __name__ == "__main__":
    main()
