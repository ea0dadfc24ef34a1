from wfs_server.cli.common import AsJson, ConfigOption, ConfigPath, given_once, print_report, read_config


def check(config: ConfigPath = None, config_option: ConfigOption = None, as_json: AsJson = False) -> None:
    """Validate a config, test its backend on known frames, and say what would run. It opens no socket."""
    from wfs_server.config.matrix import read_interaction
    from wfs_server.devices.aravis import load_aravis
    from wfs_server.files.calibrations import CalibrationFolder
    from wfs_server.sensor.sensor import Sensor

    config = given_once(config, config_option)
    settings = read_config(config)
    if settings.camera.source == "gige":
        load_aravis()
    read_interaction(settings)
    if settings.simulator.pupil or settings.mirror.actuators or settings.mirror.influence:
        from wfs_server.simulator.lenslets import Lenslets
        from wfs_server.simulator.mirrors import Mirrors

        lenslets = Lenslets(settings)
        Mirrors(settings, lenslets, lenslets.pupil_axis)
    setup = Sensor(settings, CalibrationFolder(settings).latest()).setup
    sensor, camera = settings.sensor, settings.camera
    steps = [sensor.mismatch.upper().replace("ADF2", "ADF²"), sensor.subpixel.upper()]
    if sensor.smoothing:
        steps.append(f"smoothed by {sensor.smoothing:g} px")
    if sensor.subtract_plane:
        steps.append("plane subtraction")
    if sensor.refine:
        steps.append("refinement")
    if not sensor.normalize:
        steps.append("no intensity matching")
    regions = f", {len(sensor.regions)} regions in each" if len(sensor.regions) > 1 else ""
    reach = (sensor.search - 0.5) * sensor.plate_scale
    lines = {
        "subapertures": f"{setup.subapertures}, {settings.geometry.layout} layout, cells of {sensor.cell} px" + regions,
        "modes": f"{setup.mode_count}, from {settings.modes.matrix or 'Zernikes'}" if setup.modes else "none",
        "measurement": " + ".join(steps),
        "range": f"{sensor.window} px window, ±{sensor.search} px search, tilts up to ±{reach:.2f} arcsec",
        "backend": setup.choice.backend.description,
        "why": setup.choice.reason,
        "camera": f"{camera.description}, {camera.shape[0]} rows × {camera.shape[1]} columns, {camera.depth} bits",
        "calibration": f"{setup.calibration.name or 'none'} in {settings.calibration.folder}",
        **settings.endpoints.model_dump(exclude_none=True),
    }
    figures = {
        "valid": True,
        "config": config and str(config),
        "subapertures": setup.subapertures,
        "regions": len(sensor.regions),
        "modes": setup.mode_count if setup.modes else 0,
        "range_arcsec": reach,
        "backend": setup.choice.backend.name,
        "why": setup.choice.reason,
        "calibration": setup.calibration.name or None,
        "settings": settings.daemon_tables(),
    }
    table = (f"  {name:<13} {text}" for name, text in lines.items())
    print_report(as_json, figures, f"{config or 'The default config'} is valid.", *table)
