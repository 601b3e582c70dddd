"""From result files to figures. Nothing here solves anything."""
