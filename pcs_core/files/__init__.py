"""Read constellations, labels and probabilities as people save them; see docs/files.md."""
