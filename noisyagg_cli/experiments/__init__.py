"""One module for each solving command: its settings, its checks, its needs, and how it runs."""
