"""The sections under `solver`, apart from their commands, whose solvers take long to import."""
