import numpy as np
import pandas as pd
import pytest


def _cohort(n, task, rng, stages, is_confounded):
    """z goes with x, age never changes, and the effect is `0.2 + x`, plus 0.8 in group b."""
    rows, age = [], rng.normal(60, 10, n).round()
    for t in range(1, stages + 1):
        x = rng.normal(size=n)
        z, group = 0.8 * x + 0.6 * rng.normal(size=n), rng.choice(["a", "b", "c"], n)
        a = 1 * (rng.random(n) < 1 / (1 + np.exp(-1.5 * x * is_confounded)))
        y = x + a * (0.2 + x + 0.8 * (group == "b")) + rng.normal(size=n)
        columns = {"x": x, "z": z, "age": age, "group": group, "a": a, "y": y}
        rows.append(pd.DataFrame({"id": range(n), "t": t, "task": task} | columns))
    return pd.concat(rows)


@pytest.fixture(scope="session")
def study():
    def draw(n_target=80, n_source=400, stages=1, seed=0, holes=(), share=0.2, is_confounded=False):
        rng, sizes = np.random.default_rng(seed), {"here": n_target, "there": n_source}
        cohorts = [_cohort(n, task, rng, stages, is_confounded) for task, n in sizes.items() if n]
        data = pd.concat(cohorts, ignore_index=True)
        return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in holes})

    return draw
