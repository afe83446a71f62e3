"""Stages that find peaks and measure them."""
