"""`qtomo fit`."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qtomo_jax.cli.options import PRIORS, STATES, Right, Seed
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.errors import InputError


def fit(
    files: Annotated[list[Path] | None, Argument(help="Files of counts.")] = None,
    example: Annotated[str | None, Option(help="Counts that ship with us: james2001.")] = None,
    method: Annotated[
        str,
        Option(
            help="mle, linear, projected, least-squares, fisher, bayes, or your own module:Class."
        ),
    ] = "mle",
    prior: Annotated[str | None, Option(help=f"For bayes or mle: {PRIORS}")] = None,
    efficiency: Annotated[
        float | None, Option(help="The chance η that a detector does not answer at random.")
    ] = None,
    seed: Seed = 0,
    target: Annotated[str | None, Option(help=f"A state to compare with: {STATES}")] = None,
    errors: Annotated[str, Option(help="auto, bootstrap, propagate or none.")] = "auto",
    resamples: Annotated[int | None, Option(help="How many the bootstrap draws.")] = None,
    confidence: Annotated[float, Option(help="The level of intervals and bounds.")] = 0.95,
    angle_error: Annotated[
        float | None, Option(help="The error of each waveplate setting, in degrees.")
    ] = None,
    shots: Annotated[
        float | None, Option(help="The shots of a setting, for a file of frequencies.")
    ] = None,
    rank: Annotated[str | None, Option(help="A limit on the state's rank, or auto.")] = None,
    tol: Annotated[float | None, Option(help="The log-likelihood gap to stop at.")] = None,
    max_steps: Annotated[int | None, Option(help="The most steps of the solver.")] = None,
    right: Right = "-i",
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is unclear.")] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, if it is unclear.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, and nothing else.")] = False,
) -> None:
    """Reconstruct the state behind each data set."""
    if bool(files) == (example is not None):
        raise InputError("give a file of counts, or --example james2001, but not both")
    configure_jax()
    from qtomo_jax.analysis.options import Options
    from qtomo_jax.analysis.summary import summarise
    from qtomo_jax.cli.render import render
    from qtomo_jax.estimators.catalogue import named_estimator
    from qtomo_jax.io import read as readers
    from qtomo_jax.io.results import results_json
    from qtomo_jax.io.state_notation import parse_state
    from qtomo_jax.measurements import with_efficiency
    from qtomo_jax.model.data import replace
    from qtomo_jax.numerics.arrays import non_negative
    from qtomo_jax.uncertainty.noise import with_shots

    limit = int(rank) if rank and rank.isdecimal() else rank
    estimator = named_estimator(method, prior=prior, rank=limit, tol=tol, max_steps=max_steps)
    radians = (
        None if angle_error is None else math.radians(non_negative("--angle-error", angle_error))
    )
    options = Options(estimator, seed, errors, resamples, confidence, radians)
    if example is not None and right != "-i":
        raise InputError("--right: the example has a convention of its own, R = (1, -i)")
    sources = [(example, readers.example(example))] if example is not None else []
    for path in files or []:
        sources.append(
            (str(path), readers.read(path, right=right, decimal=decimal, encoding=encoding))
        )
    summaries = []
    for name, data in sources:
        try:
            dims = data.measurement.dims
            state = None if target is None else parse_state(target, dims, right, "--target")
            if shots is not None:
                data = with_shots(data, shots)
            if efficiency is not None:
                data = replace(data, measurement=with_efficiency(data.measurement, efficiency))
            summaries += summarise(data, name, options, state)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    print(results_json(summaries) if as_json else render(summaries))
    if any(summary.status != "converged" for summary in summaries):
        raise typer.Exit(1)
