"""`qtomo run`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qtomo_jax.cli.jobs import join_job
from qtomo_jax.cli.options import Precision
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.report.terminal import remark, show
from qtomo_jax.storage.atomic import write_each

_SHIPPED = sorted(x.stem for x in (Path(__file__).parents[1] / "configs").glob("*.toml"))
_CONFIG = (
    f"A TOML file, or a shipped study: {', '.join(_SHIPPED)}. --out saves a study's config, as a "
    "model for your own."
)


def run(
    config: Annotated[str, Argument(help=_CONFIG)],
    out: Annotated[
        Path | None, Option(help="A folder for tables, figures and the checkpoint to resume from.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Use the config's quick settings.")] = False,
    coordinator: Annotated[str | None, Option(help="HOST:PORT of a job's first process.")] = None,
    processes: Annotated[
        int | None, Option(help="The number of processes in the job.", min=1)
    ] = None,
    process_id: Annotated[
        int | None, Option(help="The number of this process, from 0.", min=0)
    ] = None,
    precision: Precision = "auto",
) -> None:
    """Run a study, and print its tables. Under SLURM, the tasks share it."""
    # A study keeps every core busy with fits, and OpenBLAS's own threads spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    join_job(coordinator, processes, process_id)
    configure_jax(precision)
    import jax

    from qtomo_jax.cli.interruption import stopping_on_signals
    from qtomo_jax.report.text import render_sheet
    from qtomo_jax.storage.atomic import make_folder
    from qtomo_jax.studies.config import config_text, load_config
    from qtomo_jax.studies.work import Work

    text, leading = config_text(config), jax.process_index() == 0
    study = load_config(config, quick, text)
    folder = make_folder(out) if out and leading else None
    work = Work(study, folder and folder / "checkpoint.json")
    for note in work.notes:
        remark(note)
    with stopping_on_signals(work, folder):
        sheets = study.run(work)
        pictures = study.pictures() if folder else []
    printed = "\n\n".join(render_sheet(sheet) for sheet in sheets if sheet.printed)

    def save() -> None:
        if folder is not None:
            from qtomo_jax.studies.output import write_results

            write_results(folder, study, text, sheets + pictures, config, work.notes)
            work.finish()

    if leading:
        write_each([lambda: show(printed), save])
