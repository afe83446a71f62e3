"""Stages that group pixels."""
