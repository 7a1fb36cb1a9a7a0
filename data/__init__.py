"""Example data, installed as `transq.data`."""
