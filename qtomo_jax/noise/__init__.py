"""Noise models: how the counts scatter about their means. Nothing else tells the kinds apart."""
