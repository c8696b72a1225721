"""Studies as TOML files."""

import abc
import importlib
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any, Literal

import pydantic

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.catalogue import named_estimator
from qtomo_jax.io.files import decode, read_bytes
from qtomo_jax.io.sheets import Sheet

# The value of `study`, and the module whose `Config` runs it.
_STUDIES = {"accuracy": "accuracy_study"}
_SHIPPED = resources.files("qtomo_jax") / "configs"


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Method(Section):
    name: str | None = None
    method: str = "mle"
    prior: str | None = None
    rank: int | None = None

    @property
    def title(self) -> str:
        return self.name or ", ".join(filter(None, (self.method, self.prior)))

    def estimator(self) -> Estimator:
        return named_estimator(self.method, prior=self.prior, rank=self.rank)


class Study(Section):
    format: Literal[1]
    study: str
    seed: int = pydantic.Field(0, ge=0, lt=2**31)

    @abc.abstractmethod
    def run(self) -> list[Sheet]: ...


def shipped() -> list[str]:
    return sorted(
        x.name.removesuffix(".toml") for x in _SHIPPED.iterdir() if x.name.endswith(".toml")
    )


def load_config(source: str, quick: bool = False) -> Study:
    """A study from a path or a shipped name. `quick` applies the file's [quick] table."""
    if Path(source).is_file() or Path(source).suffix:
        text = decode(read_bytes(source), source)[0]
    else:
        text = (_SHIPPED / f"{one_of('config', source, shipped())}.toml").read_text("utf-8")
    try:
        values: dict[str, Any] = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: not TOML: {error}") from None
    overrides = values.pop("quick", {})
    if not isinstance(overrides, dict):
        raise InputError(f"{source}: quick: expected a table")
    module = _STUDIES[one_of(f"{source}: study", values.get("study", ""), _STUDIES)]
    config = importlib.import_module(f"qtomo_jax.studies.{module}").Config
    try:
        return config(**(values | overrides if quick else values))
    except pydantic.ValidationError as error:
        faults = (f"{'.'.join(map(str, x['loc']))}: {x['msg']}" for x in error.errors())
        raise InputError(f"{source}: {'; '.join(faults)}") from None
