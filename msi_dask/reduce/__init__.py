"""Summaries, decompositions and embeddings."""
