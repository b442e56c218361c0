"""What a reversible-jump sample says about the pairs and the models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.diagnostics._mixing import mcse_mean
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.model_numbers import model_number, model_vector

_MOST_DISAGREEMENT = 0.1


def _error(indicator: Bools) -> Floats:
    """An indicator that never changed has no Monte Carlo error that the draws can show."""
    return np.nan_to_num(mcse_mean(indicator.astype(float)))


def inclusion_table(included: Bools, pairs: Sequence[str]) -> pd.DataFrame:
    """`included` is chains x draws x pairs, here and below."""
    by_chain = included.mean(axis=1)
    columns = {
        "probability": by_chain.mean(axis=0),
        "mcse": _error(included),
        "lowest_chain": by_chain.min(axis=0),
        "highest_chain": by_chain.max(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(pairs, name="pair"))


def rank_models(included: Bools) -> tuple[Bools, Ints]:
    """The models visited, most frequent first, and the rank of each draw's."""
    flat = included.reshape(-1, included.shape[2])
    models, of_draw, counts = np.unique(flat, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return models[order], np.argsort(order)[of_draw].reshape(included.shape[:2])


def model_table(included: Bools, pairs: Sequence[str], most: int | None) -> pd.DataFrame:
    models, ranks = rank_models(included)
    models = models[:most]
    visits = ranks[..., None] == np.arange(len(models))
    columns = {
        "vector": [model_vector(flags) for flags in models],
        "pairs": ["; ".join(np.array(pairs)[flags]) or "none" for flags in models],
        "probability": visits.mean(axis=(0, 1)),
        "mcse": np.concatenate(
            [_error(visits[..., k : k + 200]) for k in range(0, len(models), 200)]
        ),
    }
    return pd.DataFrame(
        columns, pd.Index([model_number(flags) for flags in models], dtype=object, name="model")
    )


def jump_table(sample_stats: Any) -> pd.DataFrame:
    """How often births and deaths were tried in a sweep, and the share accepted."""
    rows = {}
    for move in ("birth", "death"):
        tried, accepted = (
            float(sample_stats[name].mean()) for name in (f"{move}s_tried", f"{move}s")
        )
        rows[move] = {"tries_per_sweep": tried, "acceptance": accepted / tried if tried else np.nan}
    return pd.DataFrame(rows).T.rename_axis("move")


def selection_warnings(included: Bools, pairs: Sequence[str]) -> Iterator[str]:
    by_chain = included.mean(axis=1)
    gaps = np.ptp(by_chain, axis=0)
    if gaps.max() > _MOST_DISAGREEMENT:
        worst = int(gaps.argmax())
        yield (
            f"The chains disagree on the model: they include the pair {pairs[worst]} with "
            f"probabilities from {by_chain[:, worst].min():.2f} to {by_chain[:, worst].max():.2f}. "
            "Run more draws, still selecting, before relying on the inclusion probabilities."
        )
