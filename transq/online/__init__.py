"""Learning while acting, and from streams of transitions."""

from .agent import Agent
from .exploration import exploration_length
from .runner import run_episodes
from .stream import Stream

__all__ = ["Agent", "Stream", "exploration_length", "run_episodes"]
