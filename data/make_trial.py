"""Write trial.csv, a simulated two-stage trial at four sites. Run: python data/make_trial.py"""

from pathlib import Path

import numpy as np
import pandas as pd

SITES = {"rural": 80, "city": 400, "university": 300, "specialist": 250}


def simulate_site(site: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """One site's patients. The specialist centre's treatments work the other way round."""
    sign = -1 if site == "specialist" else 1
    age = rng.normal(48 if site == "rural" else 43, 11, n).clip(18, 85).round()
    severity = rng.normal(20, 5, n).clip(5, 35).round()
    female, anxiety = rng.binomial(1, 0.6, n), rng.binomial(1, 0.35, n)
    medication = rng.binomial(1, 0.5, n)
    first = sign * medication * (0.3 * (severity - 20) - 0.4)
    response = (6 - 0.2 * (severity - 20) + first + rng.normal(0, 3, n)).round(1)
    adherence = rng.beta(5, 2, n).round(2)
    switch = rng.binomial(1, 0.5, n)
    second = sign * switch * (-0.6 * (response - 6) + 1.5 * medication - 0.5)
    level = {"rural": 8, "city": 9, "university": 9.5, "specialist": 7}[site]
    outcome = (
        level + 0.8 * response - 0.25 * (severity - 20) - 1.5 * anxiety + first + second + rng.normal(0, 3, n)
    )
    return pd.DataFrame(
        {
            "site": site,
            "age": age.astype(int),
            "female": female,
            "anxiety": anxiety,
            "severity": severity.astype(int),
            "A1": np.where(medication, "medication", "counselling"),
            "response": response,
            "adherence": adherence,
            "A2": np.where(switch, "switch", "continue"),
            "Y": outcome.round(1),
        }
    )


def simulate_trial() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    trial = pd.concat([simulate_site(site, n, rng) for site, n in SITES.items()], ignore_index=True)
    trial.insert(0, "patient", trial.index + 1)
    return trial


if __name__ == "__main__":
    simulate_trial().to_csv(Path(__file__).with_name("trial.csv"), index=False)
