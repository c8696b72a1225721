"""`qtomo run`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qtomo_jax.cli.runtime import configure_jax


def run(
    config: Annotated[
        str, Argument(help="A TOML file, or a shipped study such as qubit-accuracy.")
    ],
    out: Annotated[Path | None, Option(help="A folder for tables and figures.")] = None,
    quick: Annotated[bool, Option("--quick", help="Use the config's quick settings.")] = False,
) -> None:
    """Run a study, and print its tables."""
    configure_jax()
    from qtomo_jax.cli.render import render_sheet
    from qtomo_jax.storage.atomic import make_folder
    from qtomo_jax.studies.config import config_text, load_config

    text = config_text(config)
    study = load_config(config, quick, text)
    folder = out and make_folder(out)
    sheets = study.run()
    print("\n\n".join(render_sheet(sheet) for sheet in sheets if sheet.printed))
    if folder is not None:
        from qtomo_jax.studies.output import write_results

        write_results(folder, study, text, sheets + study.pictures())
