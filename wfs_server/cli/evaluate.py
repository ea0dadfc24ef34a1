from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from wfs_server.cli.common import AsJson, Overwrite, SceneFile, SceneScale, output_option, print_report, with_progress


class Experiment(StrEnum):
    KNOWN_SHIFTS = "known-shifts"
    SEEING = "seeing"
    REFINEMENT = "refinement"
    FAULTS = "faults"
    EPISODES = "episodes"
    TARGETS = "targets"


def evaluate(
    scene: SceneFile = None,
    scene_scale: SceneScale = None,
    crop: Annotated[int, typer.Option(min=0, help="Pixels to leave out at each edge of the scene.")] = 0,
    output: Annotated[Path, output_option("Where the CSV files and plots go.", metavar="FOLDER")] = Path("evaluation"),
    only: Annotated[Experiment | None, typer.Option(help="Run one experiment.")] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run the paper's whole sample, which takes over an hour.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Repeat the experiments of Löfdahl (2010), and print our figures beside its own. Then try faults and targets."""
    import functools
    import json
    import sys

    from rich.console import Console

    from wfs_server.evaluation import imaging, plots, report
    from wfs_server.evaluation.episodes.scoring import run_episodes
    from wfs_server.evaluation.faults import run_faults
    from wfs_server.evaluation.known_shifts import run_known_shifts
    from wfs_server.evaluation.refinement import run_refinement
    from wfs_server.evaluation.seeing import run_seeing
    from wfs_server.evaluation.targets import run_targets
    from wfs_server.files.atomic import keep_previous, make_folder
    from wfs_server.simulator.scene import generate_granulation, load_scene

    image = load_scene(scene, scene_scale, crop) if scene else generate_granulation(82, seed)
    image.require(imaging.SMALLEST_SCENE, "the evaluation")
    make_folder(output)

    console = Console(width=None if sys.stdout.isatty() else 160, stderr=as_json)
    results = {}
    for experiment in [only] if only else Experiment:
        arguments = image, imaging.FULL if full else imaging.DEFAULT, seed
        progress = functools.partial(with_progress, description=f"{experiment:<12}")
        picture = output / f"{experiment}.png"
        for path in (picture, picture.with_suffix(".csv")):
            keep_previous(path, overwrite)
        if experiment == Experiment.KNOWN_SHIFTS:
            result = run_known_shifts(*arguments, progress)
            tables = report.known_shift_tables(rows := list(result.rows()))
            plots.plot_known_shifts(result, picture)
        elif experiment == Experiment.SEEING:
            tables = report.seeing_tables(rows := list(run_seeing(*arguments, progress)))
            plots.plot_seeing(rows, picture)
        elif experiment == Experiment.FAULTS:
            tables = report.fault_tables(rows := list(run_faults(image if scene else None, seed, progress)))
        elif experiment == Experiment.EPISODES:
            tables = report.episode_tables(rows := list(run_episodes(image, seed, progress)))
        elif experiment == Experiment.TARGETS:
            tables = report.target_tables(rows := list(run_targets(image if scene else None, seed, progress)))
        else:
            tables = report.refinement_tables(rows := list(run_refinement(*arguments, progress)))
            plots.plot_refinement(rows, picture)
        report.write_csv(rows, picture.with_suffix(".csv"))
        console.print(*tables)
        results[str(experiment)] = rows
    # JSON has no NaN, and does not know NumPy's numbers.
    results = json.loads(json.dumps(results, default=lambda number: number.item()), parse_constant=lambda _: None)
    figures = {"scene": image.name, "output": str(output), "experiments": results}
    print_report(as_json, figures, f"Scene: {image.name}. All figures and the plots are in {output}.")
