"""Streaming re-targeting."""


class Stream:
    """Learns from transitions as they arrive."""
