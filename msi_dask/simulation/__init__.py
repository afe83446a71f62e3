"""Simulated tissue with known labels and peaks."""
