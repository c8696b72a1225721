"""Benchmarks. Every figure is a ratio between programs timed side by side in one run."""
