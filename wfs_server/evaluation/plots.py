"""The experiments as pictures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from wfs_server.evaluation.known_shifts import Case, KnownShifts
from wfs_server.evaluation.paper import Row
from wfs_server.evaluation.report import NAMES, estimator_name, select
from wfs_server.evaluation.seeing import MISMATCHES, R0_CM
from wfs_server.evaluation.statistics import robust_sigma


def _figure(title: str, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(12, 4), dpi=90, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, columns)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def plot_known_shifts(result: KnownShifts, path: Path) -> None:
    figure, axes = _figure("Known shifts: median error ± σ, 24 px, 2QI, no noise", len(MISMATCHES))
    steps = np.unique(result.real)
    for panel, name in zip(axes, MISMATCHES, strict=True):
        errors = result.measured[Case(24, 0.0, False, 0.0, name, "2qi")] - result.real
        groups = [errors[(result.real == step) & np.isfinite(errors)] for step in steps]
        middles = [np.median(group) if group.size else np.nan for group in groups]
        panel.errorbar(steps, middles, [robust_sigma(group) for group in groups], fmt=".", linewidth=1)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set(title=NAMES[name], xlabel="Real shift (px)")
    axes[0].set_ylabel("Measured − real (px)")
    figure.savefig(path)


def plot_seeing(rows: Sequence[Row], path: Path) -> None:
    figure, axes = _figure("Seeing, 24 px of 0.41 arcsec: ours (dots) and the paper's (dashed)", 3)
    panels = [
        (0, "sigma_err", "No noise"),
        (0.01, "sigma_err", "1% noise in both images"),
        (0, "p1", "Slope against Z-tilt"),
    ]
    for panel, (noise, key, title) in zip(axes, panels, strict=True):
        for number, name in enumerate(MISMATCHES):
            chosen = select(rows, window=24, scale=0.41, noise=noise, mismatch=name)
            panel.plot(R0_CM, [row[key] for row in chosen], "o-", color=f"C{number}", label=NAMES[name], markersize=4)
            panel.plot(R0_CM, [row[f"paper_{key}"] for row in chosen], "--", color=f"C{number}", linewidth=1)
        panel.set(title=title, xlabel="r0 (cm)", xticks=R0_CM, ylabel="p1" if key == "p1" else "σ_err (arcsec)")
        panel.set_ylim(bottom=None if key == "p1" else 0)
    axes[0].legend()
    figure.savefig(path)


def plot_refinement(rows: Sequence[Row], path: Path) -> None:
    figure, axes = _figure("Rms error (bars), predicted sigma (dots) and the Cramér–Rao bound (lines), 24 px", 2)
    titles = {"measure_shifts": "Windows, noise-free reference", "Sensor": "Whole frames, co-added noisy reference"}
    for panel, (route, title) in zip(axes, titles.items(), strict=True):
        conditions = sorted({(-row["contrast"], row["noise"]) for row in select(rows, through=route)})
        for place, (contrast, noise) in enumerate(conditions):
            for number, row in enumerate(select(rows, through=route, contrast=-contrast, noise=noise)):
                x = place + 0.25 * (number - 1)
                panel.bar(x, row["rms"], 0.23, color=f"C{number}", label=None if place else estimator_name(row))
                panel.plot(x, row["predicted_sigma"], "k.")
                panel.hlines(row["cramer_rao"], x - 0.125, x + 0.125, color="black", linewidth=1)
        labels = [f"{-contrast:.1%} contrast\n{noise:.1%} noise" for contrast, noise in conditions]
        panel.set(title=title, ylabel="px", xticks=range(len(labels)), xticklabels=labels)
    axes[0].legend()
    figure.savefig(path)
