"""Stages that group ion images."""
