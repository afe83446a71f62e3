"""Reading mzML, which has no positions of its own, into an image."""
