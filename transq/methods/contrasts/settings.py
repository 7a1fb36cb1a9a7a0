"""What a user can choose about the model of the contrasts."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """See `TransLasso`."""

    orthogonal: bool
    share_stages: bool
    split_response: bool
    carry_residuals: bool
    support: bool | float
    guard: bool
    unpenalized: tuple[str, ...]
