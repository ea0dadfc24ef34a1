from typing import Annotated

import typer

from wfs_server.cli.common import AsJson, ConfigOption, ConfigPath, print_report, read_config, with_progress


def bench(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    seconds: Annotated[float, typer.Option(min=0, help="How long to time each backend.")] = 2.0,
    as_json: AsJson = False,
) -> None:
    """Time every available backend on this host, stage by stage, on simulated, calibrated frames for a config."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from wfs_server.evaluation.timing import time_backends

    settings = read_config(config, config_option)
    results = time_backends(settings, seconds, lambda items: with_progress(items, "Rendering frames"))
    if as_json:
        print_report(as_json, results)
        return
    for name, result in results.items():
        if "unavailable" in result:
            print(f"{name}: not timed: {result['unavailable']}.\n")
            continue
        table = Table(
            "Stage, µs", "p50", "p99", "max", title=result["backend"], title_justify="left", box=box.SIMPLE_HEAD
        )
        for column in table.columns[1:]:
            column.justify = "right"
        for stage, figures in result["stages_us"].items():
            table.add_row(stage, *(f"{value:,.1f}" for value in figures.values()))
        Console().print(table)
        print(f"  It can hold {result['rate_hz']:,.0f} frames/s with 99% in time, not counting the camera's link.")
        print("  {frames:,} frames, {valid:.1%} valid, {error_px:.3f} px rms from the truth.\n".format(**result))
