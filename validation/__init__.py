"""Random models, on which the error estimate and `points: auto` are held to the truth."""
