from wfs_server.cli.common import AsJson, Countdown, Seconds


def demo(seconds: Seconds = None, as_json: AsJson = False) -> None:
    """Run a simulated camera and the daemon as real processes, and show their figures."""
    import json

    from wfs_server.cli.demo_run import run_demo

    running = Countdown()
    summary = run_demo(running, 10 if as_json and seconds is None else seconds, quiet=as_json)
    if as_json and summary:
        print(json.dumps(summary))
