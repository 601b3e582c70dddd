"""The command line: arguments in, a summary out. Heavy imports wait until a command runs."""
