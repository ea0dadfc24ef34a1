"""`process --each`: one output for each input, and one table of their summaries.

A worker writes only drafts, and this process gives them their names. So a worker may die at any moment, or two may
measure the same file, and an output is still whole or absent.
"""

import functools
import threading
import uuid
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from pathlib import Path

from wfs_server.errors import InputError, WfsError
from wfs_server.files.atomic import make_folder, publish
from wfs_server.files.listing import expand, without_own_outputs
from wfs_server.offline.archive_folder import TABLE, Outcome, check_table, drafts_in, output_names, write_table
from wfs_server.offline.cluster import check_workers, running
from wfs_server.offline.job import Job, process_files
from wfs_server.offline.receipts import Receipt, append_receipt, digest_of_file, digest_of_settings, read_receipt
from wfs_server.offline.summary import Summary, percent
from wfs_server.wording import and_more

_ONE_AT_A_TIME = threading.Lock()
"""The readers change the filters of `warnings`, which all the threads of a worker share."""


def _measure(job: Job, drafts: Path, settings_mark: str) -> tuple[Path, Summary]:
    """Measure the job's one file of frames, on a worker. Return the finished draft."""
    path, draft = job.frames[0], drafts / f"{uuid.uuid4().hex}.fits"
    if not drafts.is_dir():
        raise InputError(f"a worker cannot see {drafts.parent}.", "Mount the files at the same paths on every node.")
    with _ONE_AT_A_TIME:
        input_mark = digest_of_file(path)
        summary = process_files(replace(job, output=draft))
        if digest_of_file(path) != input_mark:
            raise InputError("it changed while it was measured.", "Run the same command again when it is complete.")
        if digest_of_settings(job) != settings_mark:
            raise InputError(
                "the calibration, the dark, the flat or modes.matrix changed during the run, or a worker has other "
                "ones or another version of wfs-server.",
                "Make them the same, and run the command again.",
            )
        receipt = Receipt(input=str(path), input_mark=input_mark, settings_mark=settings_mark, summary=summary)
        append_receipt(draft, receipt)
    return draft, summary


def _failure(path: Path, error: Exception) -> Outcome:
    text = str(error) if isinstance(error, WfsError) else f"{type(error).__name__}: {error}"
    return Outcome(input=path, error=text.removeprefix(f"{path}: "))


def _measured(path: Path, output: Path, summary: Summary, skipped: bool = False) -> Outcome:
    error = None if summary.valid else "no tilt is valid. Process it alone, with --plot, to see why."
    return Outcome(input=path, output=output, summary=summary, error=error, skipped=skipped)


def _inputs(names: Sequence[Path], say: Callable[[str], None]) -> dict[Path, Outcome | None]:
    """Each file once, in the order given. A name that gives no file has failed already."""
    inputs: dict[Path, Outcome | None] = {}
    notes: list[str] = []
    names = without_own_outputs(names, notes)
    for note in notes:
        say(note)
    for name in map(_absolute, names):
        try:
            found = dict.fromkeys(map(_absolute, expand([name])))
            inputs |= found
            if name.is_dir() and (others := _left_out(name, found)):
                say(f"{name}: left out {and_more(others[0], len(others))}.")
        except (InputError, OSError) as error:
            inputs[name] = _failure(name, error)
    return inputs


def _left_out(folder: Path, taken: Container[Path]) -> list[str]:
    """A folder gives only its own files of one kind."""
    return sorted(path.name for path in folder.iterdir() if path.name[0] != "." and _absolute(path) not in taken)


def _absolute(path: Path) -> Path:
    """A worker has another working folder. A link to a file keeps its own name."""
    return path.parent.resolve() / path.name


def _check_folder(folder: Path, job: Job, inputs: Sequence[Path]) -> None:
    read = [*inputs, *(path for name in (job.dark, job.flat) if name for path in expand([name]))]
    read += [_absolute(Path(job.config.modes.matrix))] if job.config.modes.matrix else []
    if inside := next((path for path in read if folder in (path.parent, path.resolve().parent)), None):
        raise InputError(f"--output {folder} holds the input {inside.name}.", "Give the outputs a folder of their own.")
    make_folder(folder)


def _earlier(path: Path, output: Path, receipt: Receipt | None, settings_mark: str) -> Outcome:
    """Of an input whose output exists."""
    try:
        if receipt is None:
            fault = "is damaged, or was not made by --each"
        elif receipt.settings_mark != settings_mark:
            fault = "was made with another config, calibration, dark, flat, modes.matrix, --hdu or version"
        elif receipt.input_mark != digest_of_file(path):
            fault = "was made before this input changed"
        else:
            return _measured(path, output, receipt.summary, skipped=True)
    except InputError as error:
        return _failure(path, error)
    return Outcome(input=path, error=f"{output} {fault}. Remove it, choose another --output, or pass --overwrite.")


def _line(outcome: Outcome) -> str:
    if outcome.error or not outcome.summary:
        return f"{outcome.input}: FAILED: {outcome.error}"
    r0 = "unknown" if outcome.summary.r0 is None else f"{100 * outcome.summary.r0:.1f} cm"
    return f"{outcome.input}: {percent(outcome.summary.valid)} valid, r0 {r0}"


def process_each(
    job: Job, jobs: int | None = None, scheduler: str | None = None, say: Callable[[str], None] = lambda _: None
) -> list[Outcome]:
    """Measure each file of `job.frames` by itself, into the folder `job.output`. `say` gets a line for each."""
    if job.output is None:
        raise InputError("--each needs a folder for its outputs.", "Pass --output FOLDER.")
    if job.plot:
        raise InputError("--plot draws one run, so it does not go with --each.", "Process that file alone.")
    check_workers(jobs, scheduler)
    folder = Path(job.output).resolve()
    job = replace(job, dark=job.dark and _absolute(job.dark), flat=job.flat and _absolute(job.flat))
    outcomes = _inputs(job.frames, say)
    settings_mark = digest_of_settings(job)
    paths = [path for path, outcome in outcomes.items() if outcome is None]
    _check_folder(folder, job, paths)
    with drafts_in(folder) as drafts:
        check_table(folder / TABLE, job.overwrite)
        receipts = {path.name: receipt for path in sorted(folder.glob("*.fits")) if (receipt := read_receipt(path))}
        names = output_names(paths, {Path(receipt.input): name for name, receipt in receipts.items()})
        for path in paths:
            if (folder / names[path]).exists() and not job.overwrite:
                outcomes[path] = _earlier(path, folder / names[path], receipts.get(names[path]), settings_mark)
        for outcome in outcomes.values():
            if outcome and outcome.error:
                say(_line(outcome))
        waiting = [path for path in paths if outcomes[path] is None]
        tasks = [replace(job, frames=[path]) for path in waiting]
        measure = functools.partial(_measure, drafts=drafts, settings_mark=settings_mark)
        with running(measure, tasks, jobs, scheduler, say) as results:
            for count, (index, result) in enumerate(results, 1):
                path = waiting[index]
                outcomes[path] = outcome = _collect(path, result, folder / names[path], job.overwrite)
                say(f"[{count}/{len(tasks)}] {_line(outcome)}")
        finished = [outcome for outcome in outcomes.values() if outcome]
        write_table(folder / TABLE, finished, drafts)
    return finished


def _collect(path: Path, result: tuple[Path, Summary] | Exception, output: Path, overwrite: bool) -> Outcome:
    if isinstance(result, Exception):
        return _failure(path, result)
    draft, summary = result
    try:
        publish(draft, output, overwrite)
    except OSError as error:
        return Outcome(input=path, error=f"cannot write {output}: {error.strerror}.")
    return _measured(path, output, summary)
