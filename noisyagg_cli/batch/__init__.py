"""Sweeps: their points, a local pool, Slurm, and the gathered table."""
