"""Reading, storing, combining and exporting cubes."""
