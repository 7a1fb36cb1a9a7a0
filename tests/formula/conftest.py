import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """One stage, with a two-valued action `a` and a three-valued action `d`."""
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "year": rng.normal(2000, 5, n),
            "k": rng.integers(1, 4, n),
            "g": pd.Series(rng.choice(["low", "mid", "top"], n), dtype=object),
            "h": pd.Series(rng.choice(["f", "m"], n), dtype=object),
            "flag": rng.random(n) < 0.5,
            "other": rng.random(n) < 0.5,
            "a": rng.choice([-1, 1], n),
            "d": pd.Series(rng.choice(["drug", "none", "talk"], n), dtype=object),
        }
    )
    return frame.assign(y=frame.x * frame.a + np.log(frame.z) + (frame.d == "drug") + rng.normal(size=n))
