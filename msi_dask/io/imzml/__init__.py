"""Reading imzML."""
