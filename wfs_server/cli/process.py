import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wfs_server.cli.common import (
    AsJson,
    ConfigOption,
    Overwrite,
    output_option,
    print_report,
    read_config,
    with_progress,
)
from wfs_server.errors import InputError, WfsError

if TYPE_CHECKING:
    from wfs_server.offline.archive_folder import Outcome


def _report_archive(outcomes: "list[Outcome]", folder: Path, as_json: bool) -> None:
    from wfs_server.offline.archive_folder import TABLE

    failed = sum(bool(outcome.error) for outcome in outcomes)
    skipped = sum(outcome.skipped and not outcome.error for outcome in outcomes)
    counts = {"measured": len(outcomes) - skipped - failed, "skipped": skipped, "failed": failed}
    table, tally = folder / TABLE, ", ".join(f"{count:,} {name}" for name, count in counts.items())
    figures = counts | {"table": str(table), "files": [outcome.as_json() for outcome in outcomes]}
    print_report(as_json, figures, f"Files   {tally}", f"Table   {table}")
    if warned := sum(bool(each.summary and (each.summary.warnings or each.summary.notes)) for each in outcomes):
        print(f"warning: the table has warnings for {warned:,} of the files.", file=sys.stderr)
    if failed:
        raise InputError(f"{failed:,} of {len(outcomes):,} files failed.", f"The lines above and {table} say why.")


def process(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="CONFIG FRAMES...",
            help="A TOML config, and then FITS, TIFF, PNG, PGM, SER, .npy or HDF5 files, or a folder.",
        ),
    ],
    config: ConfigOption = None,
    output: Annotated[
        Path | None, output_option("The tilts: CSV if it ends in .csv, and otherwise AOT FITS. With --each, a folder.")
    ] = None,
    hdu: Annotated[
        str | None, typer.Option(metavar="NAME", help="The FITS extension or HDF5 data set that holds the frames.")
    ] = None,
    dark: Annotated[Path | None, typer.Option(metavar="FILE", help="Frames taken with no light.")] = None,
    flat: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Frames of a featureless field: raw, less the dark, or about 1.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Use a flat even if it seems to show the scene.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="Draw the cells, the flags, the tilts and their spectrum.")
    ] = None,
    each: Annotated[
        bool, typer.Option("--each", help="Write one output for each file, and a table. Skip what is done.")
    ] = False,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="With --each: so many files at once. Over 1 needs wfs-server[cluster]."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="With --each: use this Dask cluster. Needs wfs-server[cluster]."),
    ] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Measure the frames in files, write their tilts, and sum them up.

    The exit code is 1 if no tilt is valid, or with --each if any file fails.
    """
    from wfs_server.offline.archive import process_each
    from wfs_server.offline.job import Job, process_files

    frames = list(inputs)
    config = config or frames.pop(0)
    if not frames:
        raise typer.BadParameter("give a config, and then at least one file of frames.", param_hint="FRAMES")
    try:
        if not each and (jobs is not None or scheduler is not None):
            raise InputError("--jobs and --scheduler share out whole files.", "Pass --each too, or leave them out.")
        if not (output or plot or as_json or each):
            raise InputError("there is nowhere to put the results.", "Pass --output FILE, --plot PICTURE or --json.")
        job = Job(
            config=read_config(config),
            frames=frames,
            hdu=hdu,
            output=output,
            plot=plot,
            dark=dark,
            flat=flat,
            force=force,
            overwrite=overwrite,
            protected=[config],
        )
        if each:
            outcomes = process_each(job, jobs, scheduler, lambda line: print(line, file=sys.stderr, flush=True))
        else:
            summary = process_files(job, lambda items, total: with_progress(items, "Measuring", total))
    except WfsError as error:
        nothing = {"frames": 0, "valid": 0.0, "flags": {}, "r0": None, "warnings": [], "findings": []}
        print_report(as_json, nothing | {"error": str(error)})
        raise
    if each and output:
        _report_archive(outcomes, output, as_json)
        return
    wrote = [f"Wrote {summary.frames:,} frames to {output}."] if output else []
    if plot:
        wrote.append(f"Drew {plot}.")
    print_report(as_json, summary.as_json(), *wrote, *summary.lines())
    for warning in summary.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if not summary.valid:
        raise InputError("no tilt is valid.", "The flags and warnings above say why, and what to do.")
