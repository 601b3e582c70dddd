"""From a config to a result: the solvers, with reuse, checkpoints and progress."""
