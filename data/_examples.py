"""The bundled example tables."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).parent / "examples"


def example(name: str) -> pd.DataFrame:
    """Return a bundled table by name."""
    names = sorted(path.stem for path in _FOLDER.glob("*.csv"))
    if name not in names:
        raise ValueError(f"there is no example {name!r}; choose from {', '.join(names)}")
    return pd.read_csv(_FOLDER / f"{name}.csv")
