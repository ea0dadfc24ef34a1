from typing import Annotated

import typer

from wfs_server.cli.common import (
    ConfigOption,
    ConfigPath,
    SceneFile,
    SceneScale,
    on_stop_signal,
    read_config,
    with_progress,
)


def simulate(
    config: ConfigPath = None,
    config_option: ConfigOption = None,
    scene: SceneFile = None,
    scene_scale: SceneScale = None,
    r0: Annotated[float | None, typer.Option("--r0", help="Fried's parameter at 500 nm, in metres.")] = None,
    rate: Annotated[float | None, typer.Option(help="Frames per second.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same frames.")] = None,
    frames: Annotated[int | None, typer.Option(min=0, help="Stop after this many frames.")] = None,
) -> None:
    """Run the simulated camera. The options override the config's [simulator] table."""
    from wfs_server.config.reader import with_changes
    from wfs_server.logs import background_logging

    given = {"scene": scene and str(scene), "scene_scale": scene_scale, "r0": r0, "frame_rate": rate, "seed": seed}
    changes = {key: value for key, value in given.items() if value is not None}
    settings = with_changes(read_config(config, config_option), {"simulator": changes}, "the command line")

    from wfs_server.simulator.camera import SimulatedCamera

    with background_logging(), SimulatedCamera(settings) as camera:
        on_stop_signal(camera.stop)
        camera.run(frames, lambda numbers: with_progress(numbers, "Rendering frames"))
