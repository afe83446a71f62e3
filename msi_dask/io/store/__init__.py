"""The Zarr store: `save`, and what `open` needs to read it back."""
