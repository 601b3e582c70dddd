"""Result files: their layout, atomic writes, checkpoints, and claims on an output."""
