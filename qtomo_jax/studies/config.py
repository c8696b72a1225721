"""Studies as TOML files."""

import abc
import importlib
import tomllib
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import pydantic

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.nuts import NUTS
from qtomo_jax.estimators.catalogue import named_estimator
from qtomo_jax.io.sheets import Sheet
from qtomo_jax.storage.files import decode, read_bytes
from qtomo_jax.studies.work import Work

# The value of `study`, and the module whose `Config` runs it.
_STUDIES = {
    "accuracy": "accuracy_study",
    "bias": "bias_study",
    "coverage": "coverage_study",
    "intervals": "intervals_study",
    "design": "design_study",
    "fairness": "fairness_study",
    "bounds": "bounds_study",
    "convergence": "convergence_study",
    "ranks": "rank_study",
}
_SHIPPED = resources.files("qtomo_jax") / "configs"

Dimension: TypeAlias = Annotated[int, pydantic.Field(ge=2, le=64)]
# Becomes a file's name.
Name: TypeAlias = Annotated[str, pydantic.Field(pattern=r"^\w[\w-]*$")]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Sampler(Section):
    chains: int = NUTS().chains
    warmup: int = NUTS().warmup
    draws: int = NUTS().draws
    max_depth: int = NUTS().max_depth


class Method(Section):
    name: str | None = None
    method: str = "mle"
    prior: str | None = None
    rank: int | Literal["auto"] | None = None
    nuts: Sampler | None = None

    @property
    def title(self) -> str:
        return self.name or ", ".join(filter(None, (self.method, self.prior)))

    def estimator(self) -> Estimator:
        sampler = self.nuts and NUTS(**self.nuts.model_dump(), keep_samples=False)
        return named_estimator(self.method, prior=self.prior, rank=self.rank, integrator=sampler)


class Study(Section):
    format: Literal[1]
    study: str
    seed: int = pydantic.Field(0, ge=0, lt=2**31 - 1)

    @abc.abstractmethod
    def run(self, work: Work) -> list[Sheet]: ...

    def pictures(self) -> list[Sheet]:
        """Further tables, which are worth their time only if they will be drawn."""
        return []


def shipped() -> list[str]:
    return sorted(
        x.name.removesuffix(".toml") for x in _SHIPPED.iterdir() if x.name.endswith(".toml")
    )


def config_text(source: str) -> str:
    """The text of a config, from a path or a shipped name."""
    if Path(source).is_file() or Path(source).suffix:
        return decode(read_bytes(source), source)[0]
    return (_SHIPPED / f"{one_of('config', source, shipped())}.toml").read_text("utf-8")


def load_config(source: str, quick: bool = False, text: str | None = None) -> Study:
    """A validated study. `quick` applies the file's [quick] table."""
    text = config_text(source) if text is None else text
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
        raise InputError(f"{source}: {'; '.join(map(_fault, error.errors()))}") from None


def _fault(error: Any) -> str:
    cause = "unknown key" if error["type"] == "extra_forbidden" else error["msg"]
    return ": ".join(filter(None, [".".join(map(str, error["loc"])), cause]))
