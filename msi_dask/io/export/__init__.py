"""Streamed export to the formats of other tools."""
