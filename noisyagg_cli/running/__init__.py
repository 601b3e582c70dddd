"""What every command needs to run safely: requests, checks, reuse, checkpoints and provenance."""
