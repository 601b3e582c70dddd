"""YAML and tables to validated settings, and settings to a model."""
