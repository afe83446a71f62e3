"""The main job: recipes, checkpoints and the report."""
