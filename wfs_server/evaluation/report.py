"""The experiments' rows as tables in the terminal and as CSV."""

import csv
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.table import Table

from wfs_server.evaluation.known_shifts import BIAS, NOISE, RANGES, SUBPIXELS
from wfs_server.evaluation.paper import Row

NAMES = {"sdf": "SDF", "adf2": "ADF²", "adf": "ADF", "cfi": "CFI", "cff": "CFF", "cff-flat-top": "CFF flat-top"}
Column = Callable[[Row], str]


def select(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: f"{v:.5g}" if isinstance(v, float) else v for key, v in row.items()} for row in rows)


def _with_paper(key: str, digits: int = 3) -> Column:
    """Return a column of our figure, with the paper's in brackets where it has one."""

    def cell(row: Row) -> str:
        paper = row[f"paper_{key}"]
        return f"{row[key]:.{digits}f}" + ("" if paper is None else f" ({paper:.{digits}f})")

    return cell


def _unless_none(key: str) -> Column:
    return lambda row: "" if row[key] is None else f"{row[key]:.2f}"


def _of_twin(rows: Sequence[Row], shared: Sequence[str], column: Column, **wanted: object) -> Column:
    """Return `column` of the `wanted` one of `rows` that has the `shared` keys of a line's own row, if there is one."""

    def cell(row: Row) -> str:
        twins = select(rows, **{key: row[key] for key in shared}, **wanted)
        return column(twins[0]) if twins else ""

    return cell


def _table(title: str, rows: Sequence[Row], columns: Mapping[str, Column | str]) -> Table:
    """Return a line for each row. A column that is a string is a format for the row's keys."""
    table = Table(*columns, title=title, title_justify="left", box=box.MARKDOWN, min_width=len(title))
    for row in rows:
        table.add_row(*(each.format_map(row) if isinstance(each, str) else each(row) for each in columns.values()))
    return table


def _mismatch(row: Row) -> str:
    return NAMES[row["mismatch"]]


def known_shift_tables(rows: Sequence[Row]) -> list[Table]:
    plain = select(rows, noise=0, bias=0)
    usual = select(rows, subpixel="2qi", shifts="all")
    lines = select(usual, noise=0, bias=0)
    sigma = functools.partial(_of_twin, shared=("window", "mismatch"), column=_with_paper("sigma"))
    case: dict[str, Column | str] = {"px": "{window}", "Mismatch": _mismatch}
    by_subpixel = {name.upper(): sigma(plain, subpixel=name, shifts="all") for name in SUBPIXELS}
    by_subpixel |= {"2QI fail %": _with_paper("fail_percent", 1), "p1": _with_paper("p1", 2)}
    by_length = {name: sigma(plain, subpixel="2qi", shifts=name) for name in RANGES}
    by_noise = {
        "Noise, live": sigma(usual, noise=NOISE, noisy_reference=False, bias=0),
        "Noise, both": sigma(usual, noise=NOISE, noisy_reference=True, bias=0),
        "Bias": sigma(usual, noise=0, noisy_reference=False, bias=BIAS),
        "Bias, noise in both": sigma(usual, noise=NOISE, noisy_reference=True, bias=BIAS),
    }
    return [
        _table("Known shifts, no noise: σ in px (the paper's in brackets)", lines, case | by_subpixel),
        _table("The same with 2QI, by length of shift in px", lines, case | by_length),
        _table("With 0.5% noise and 1% bias mismatch, 2QI", lines, case | by_noise),
    ]


def seeing_tables(rows: Sequence[Row]) -> list[Table]:
    noisy_error = _of_twin(rows, ("window", "scale", "r0_cm", "mismatch"), _with_paper("sigma_err"), noise=0.01)
    columns: dict[str, Column | str] = {
        "r0 cm": "{r0_cm}",
        "Mismatch": _mismatch,
        "σ_tilt": _with_paper("sigma_tilt", 2),
        "σ_err": _with_paper("sigma_err"),
        "Fail %": _with_paper("fail_percent", 1),
        "p1": _with_paper("p1"),
        "σ_err, 1% noise": noisy_error,
        "G-tilt σ_err": "{g_tilt_sigma_err:.3f}",
        "G-tilt p1": "{g_tilt_p1:.3f}",
    }
    tables = []
    for window, scale in dict.fromkeys((row["window"], row["scale"]) for row in rows):
        title = f"Seeing, {window} px of {scale} arcsec: σ in arcsec (the paper's in brackets)"
        tables.append(_table(title, select(rows, window=window, scale=scale, noise=0), columns))
    return tables


def estimator_name(row: Row) -> str:
    return "Refined" if row["refine"] else f"{_mismatch(row)} + 2QI"


def refinement_tables(rows: Sequence[Row]) -> list[Table]:
    columns: dict[str, Column | str] = {
        "Through": "{through}",
        "Contrast": "{contrast:.1%}",
        "Noise": "{noise:.1%}",
        "Estimator": estimator_name,
        "Rms": "{rms:.4f}",
        "Cramér–Rao": "{cramer_rao:.4f}",
        "Rms/bound": lambda row: f"{row['rms'] / row['cramer_rao']:.2f}" if row["noise"] else "",
        "Predicted/rms": lambda row: f"{row['predicted_sigma'] / row['rms']:.2f}",
        "Flagged %": "{flagged_percent:.1f}",
    }
    return [_table("Refinement and sigma, 24 px: px, no outliers removed", rows, columns)]


def fault_tables(rows: Sequence[Row]) -> list[Table]:
    columns: dict[str, Column | str] = {
        "Fault": "{fault}",
        "Strength": "{strength}",
        "Valid and wrong %": "{wrong_percent:.2f}",
        "Flagged %": "{flagged_percent:.1f}",
        "Findings": "{findings}",
        "Named after s": _unless_none("found_after_s"),
        "Recovered": lambda row: {None: "", True: "yes", False: "no"}[row["recovered"]],
    }
    return [_table("Faults: tilts that are valid and over 0.5 px wrong while each lasts", rows, columns)]


def episode_tables(rows: Sequence[Row]) -> list[Table]:
    columns: dict[str, Column | str] = {
        "Episode": "{episode}",
        "Valid and wrong %": "{wrong_percent:.2f} ({held_wrong_percent:.2f})",
        "Withheld %": "{withheld_percent:.1f} ({held_withheld_percent:.1f})",
        "Recovery s": _unless_none("recovery_s"),
        "Zero points": "{zero_points}",
        "Findings": "{findings}",
    }
    return [_table("Episodes: tilts of the whole run (with renew = false in brackets)", rows, columns)]


def target_tables(rows: Sequence[Row]) -> list[Table]:
    columns = {
        "Target": "{target}",
        "r0 cm": "{r0_cm}",
        "Smoothing px": "{smoothing:g}",
        "Strehl": "{strehl:.3f}",
        "On true tilts": "{true_tilt_strehl:.3f}",
        "Withheld %": "{withheld_percent:.1f}",
        "Motion mas": "{motion_mas:.0f}",
    }
    return [_table("Targets: a closed loop behind a 30% obstruction, refined", rows, columns)]
