"""Arrays in, arrays out. A kernel never writes to its input."""
