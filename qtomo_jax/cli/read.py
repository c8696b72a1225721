"""`qtomo read`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qtomo_jax.cli import options as shared
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.errors import InputError
from qtomo_jax.report.terminal import show
from qtomo_jax.storage.atomic import write_each


def read(
    files: Annotated[list[Path], Argument(help="Files of counts.")],
    out: Annotated[Path | None, Option(help="Write the counts as a plain .csv table.")] = None,
    readout: shared.Readout = None,
    qubits: shared.Qubits = None,
    postselect: shared.Postselect = None,
    bit_order: shared.BitOrder = "big",
    right: shared.Right = "-i",
    conf: shared.Conf = None,
    sheet: shared.Sheet = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    column: shared.Column = None,
    time: shared.Time = None,
    settings: shared.SettingNames = None,
    inputs: shared.InputNames = None,
    pool: shared.Pool = None,
    prepared: shared.Prepared = None,
    measured_qubits: shared.MeasuredQubits = None,
    dataset: shared.Dataset = None,
    first_plate: shared.FirstPlate = None,
    port: shared.Port = None,
    angles_from: shared.AnglesFrom = None,
    angles_towards: shared.AnglesTowards = None,
    levels: shared.Levels = None,
    vacuum_variance: shared.VacuumVariance = None,
    phase_sign: shared.PhaseSign = None,
) -> None:
    """Show how a file is understood, without fitting it."""
    reading = shared.reading_options(locals())
    import jax

    jax.config.update("jax_platforms", "cpu")  # which keeps every digit of a table that it writes
    configure_jax()
    from qtomo_jax import gate_sets
    from qtomo_jax.cli.inputs import gather
    from qtomo_jax.gate_sets.counts import Counts
    from qtomo_jax.io.sources import named_errors
    from qtomo_jax.io.tables.writing import table_text
    from qtomo_jax.report.reading import describe
    from qtomo_jax.storage.atomic import check_outputs, write_atomically

    sources, checksums = gather(files, None, conf, reading)
    check_outputs([out], checksums)

    def save() -> None:
        if out is None:
            return
        if len(sources) > 1:
            raise InputError(
                "--out: a table holds one measurement; give one file, or one --dataset"
            )
        if isinstance(sources[0][1], Counts):
            return gate_sets.write(out, sources[0][1])
        with named_errors("--out"):
            text = table_text(sources[0][1])
        write_atomically(out, text)

    write_each([lambda: show("\n\n".join(describe(name, data) for name, data in sources)), save])
