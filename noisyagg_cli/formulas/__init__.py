"""A user's formulas: parsed into a tree, evaluated, differentiated, and searched for kinks."""
