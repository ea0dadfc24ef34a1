"""The experiments' rows as tables in the terminal and as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from wfs_server.evaluation.known_shifts import MISMATCHES, RANGES, SUBPIXELS
from wfs_server.evaluation.paper import Row

NAMES = {"sdf": "SDF", "adf2": "ADF²", "adf": "ADF", "cfi": "CFI", "cff": "CFF", "cff-flat-top": "CFF flat-top"}


def select(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: f"{v:.5g}" if isinstance(v, float) else v for key, v in row.items()} for row in rows)


def _pair(row: Row, key: str, digits: int = 3) -> str:
    paper = row[f"paper_{key}"]
    return f"{row[key]:.{digits}f}" + ("" if paper is None else f" ({paper:.{digits}f})")


def _table(title: str, columns: Sequence[str], lines: Sequence[Sequence[str]]) -> Table:
    table = Table(*columns, title=title, title_justify="left", box=box.MARKDOWN, min_width=len(title))
    for line in lines:
        table.add_row(*line)
    return table


def known_shift_tables(rows: Sequence[Row]) -> list[Table]:
    plain = select(rows, noise=0, bias=0)
    lines = []
    for window in (16, 24):
        for name in MISMATCHES:
            found = [select(plain, window=window, mismatch=name, subpixel=s, shifts="all")[0] for s in SUBPIXELS]
            last = [_pair(found[-1], "fail_percent", 1), _pair(found[-1], "p1", 2)]
            lines.append([f"{window}", NAMES[name], *(_pair(row, "sigma") for row in found), *last])
    columns = ["px", "Mismatch", *(name.upper() for name in SUBPIXELS), "2QI fail %", "p1"]
    tables = [_table("Known shifts, no noise: σ in px (the paper's in brackets)", columns, lines)]

    cases = [(window, name) for window in (16, 24) for name in MISMATCHES]
    lines = [
        [
            f"{window}",
            NAMES[name],
            *(_pair(row, "sigma") for row in select(plain, window=window, mismatch=name, subpixel="2qi")),
        ]
        for window, name in cases
    ]
    tables.append(_table("The same with 2QI, by length of shift in px", ["px", "Mismatch", *RANGES], lines))

    versions = {
        "Noise, live": (0.005, False, 0),
        "Noise, both": (0.005, True, 0),
        "Bias": (0, False, 0.01),
        "Bias, noise in both": (0.005, True, 0.01),
    }
    lines = []
    for window, name in cases:
        same = select(rows, window=window, mismatch=name, subpixel="2qi", shifts="all")
        cells = [select(same, noise=noise, noisy_reference=both, bias=bias) for noise, both, bias in versions.values()]
        lines.append([f"{window}", NAMES[name], *(_pair(cell[0], "sigma") if cell else "" for cell in cells)])
    return [*tables, _table("With 0.5% noise and 1% bias mismatch, 2QI", ["px", "Mismatch", *versions], lines)]


def seeing_tables(rows: Sequence[Row]) -> list[Table]:
    columns = ["r0 cm", "Mismatch", "σ_tilt", "σ_err", "Fail %", "p1", "σ_err, 1% noise", "G-tilt σ_err", "G-tilt p1"]
    tables = []
    for window, scale in dict.fromkeys((row["window"], row["scale"]) for row in rows):
        clean, noisy = (select(rows, window=window, scale=scale, noise=noise) for noise in (0, 0.01))
        lines = [
            [
                *(f"{row['r0_cm']}", NAMES[row["mismatch"]], _pair(row, "sigma_tilt", 2), _pair(row, "sigma_err")),
                *(_pair(row, "fail_percent", 1), _pair(row, "p1"), _pair(twin, "sigma_err")),
                *(f"{row['g_tilt_sigma_err']:.3f}", f"{row['g_tilt_p1']:.3f}"),
            ]
            for row, twin in zip(clean, noisy, strict=True)
        ]
        tables.append(
            _table(f"Seeing, {window} px of {scale} arcsec: σ in arcsec (the paper's in brackets)", columns, lines)
        )
    return tables


def estimator_name(row: Row) -> str:
    return "Refined" if row["refine"] else f"{NAMES[row['mismatch']]} + 2QI"


def refinement_tables(rows: Sequence[Row]) -> list[Table]:
    columns = [
        "Through",
        "Contrast",
        "Noise",
        "Estimator",
        "Rms",
        "Cramér–Rao",
        "Rms/bound",
        "Predicted/rms",
        "Flagged %",
    ]
    lines = [
        [
            *(row["through"], f"{row['contrast']:.1%}", f"{row['noise']:.1%}", estimator_name(row)),
            *(
                f"{row['rms']:.4f}",
                f"{row['cramer_rao']:.4f}",
                f"{row['rms'] / row['cramer_rao']:.2f}" if row["noise"] else "",
            ),
            *(f"{row['predicted_sigma'] / row['rms']:.2f}", f"{row['flagged_percent']:.1f}"),
        ]
        for row in rows
    ]
    return [_table("Refinement and sigma, 24 px: px, no outliers removed", columns, lines)]


def fault_tables(rows: Sequence[Row]) -> list[Table]:
    columns = ["Fault", "Strength", "Valid and wrong %", "Flagged %", "Findings", "Named after s", "Recovered"]
    lines = [
        [
            row["fault"],
            row["strength"],
            f"{row['wrong_percent']:.2f}",
            f"{row['flagged_percent']:.1f}",
            row["findings"],
            "" if row["found_after_s"] is None else f"{row['found_after_s']:.2f}",
            {None: "", True: "yes", False: "no"}[row["recovered"]],
        ]
        for row in rows
    ]
    return [_table("Faults: tilts that are valid and over 0.5 px wrong while each lasts", columns, lines)]


def episode_tables(rows: Sequence[Row]) -> list[Table]:
    columns = ["Episode", "Valid and wrong %", "Withheld %", "Recovery s", "Zero points", "Findings"]
    lines = [
        [
            row["episode"],
            f"{row['wrong_percent']:.2f} ({row['held_wrong_percent']:.2f})",
            f"{row['withheld_percent']:.1f} ({row['held_withheld_percent']:.1f})",
            "" if row["recovery_s"] is None else f"{row['recovery_s']:.2f}",
            f"{row['zero_points']}",
            row["findings"],
        ]
        for row in rows
    ]
    return [_table("Episodes: tilts of the whole run (with renew = false in brackets)", columns, lines)]


def target_tables(rows: Sequence[Row]) -> list[Table]:
    columns = ["Target", "r0 cm", "Smoothing px", "Strehl", "On true tilts", "Withheld %", "Motion mas"]
    lines = [
        [
            row["target"],
            row["r0_cm"],
            f"{row['smoothing']:g}",
            f"{row['strehl']:.3f}",
            f"{row['true_tilt_strehl']:.3f}",
            f"{row['withheld_percent']:.1f}",
            f"{row['motion_mas']:.0f}",
        ]
        for row in rows
    ]
    return [_table("Targets: a closed loop behind a 30% obstruction, refined", columns, lines)]
