"""Stages that clean spectra and images."""
