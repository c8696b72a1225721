"""`read`: from a file to `Data`."""

from importlib import resources

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.io.columns import Columns
from qtomo_jax.io.grid import split_text
from qtomo_jax.io.plans import check_plan_format
from qtomo_jax.io.tables import read_counts
from qtomo_jax.model.data import Data, replace
from qtomo_jax.states.labels import HANDEDNESS
from qtomo_jax.storage.files import FilePath, decode, read_bytes

EXAMPLES = ("james2001",)


def read(
    path: FilePath, *, right: str = "-i", decimal: str | None = None, encoding: str | None = None
) -> Data:
    """Read a table of counts, as docs/inputs.md describes. Its shape is told from its content.

    Whatever the reader decided or left out is listed in the result's `notes`.

    Args:
        path: The file.
        right: The phase of V in right-circular light, "-i" or "+i".
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        encoding: The text encoding, where the guess is wrong.
    """
    one_of("right", right, HANDEDNESS)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: expected "." or ",", got {decimal!r}')
    text, notes = decode(read_bytes(path), str(path), encoding)
    check_plan_format(text, str(path))
    data = read_counts(Columns(split_text(text, str(path)), decimal), right)
    return replace(data, notes=(*data.notes, *(notes if data.names else ())))


def example(name: str = "james2001") -> Data:
    """Measured counts that ship with the package: the photon pairs of James et al. 2001.

    >>> example().counts.shape
    (16, 1)
    """
    source = resources.files("qtomo_jax") / "examples" / f"{one_of('example', name, EXAMPLES)}.csv"
    with resources.as_file(source) as path:
        return replace(read(path), names=(name,))
