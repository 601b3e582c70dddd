"""A user's formulas: parsed into a tree, evaluated, differentiated, searched, and compiled."""
