"""bmsd's speed beside its peers, and its behaviour under load: `python -m benchmarks --help`."""
