"""Results as JSON."""

import json
from collections.abc import Sequence
from typing import Any

from qtomo_jax.analysis.summary import Summary

FORMAT = 1


def results_json(summaries: Sequence[Summary]) -> str:
    results = [vars(summary) for summary in summaries]
    return json.dumps({"format": FORMAT, "results": results}, default=_matrix, allow_nan=False)


def _matrix(array: Any) -> dict[str, Any]:
    return {"re": array.real.tolist(), "im": array.imag.tolist()}
