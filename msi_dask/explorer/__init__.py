"""The interactive explorer. Only `explore` and `serving` import without the ``view`` extra."""
