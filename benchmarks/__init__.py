"""Work against error, for noisyagg and its peers in one run. `make bench` runs it."""
