"""Maximum likelihood over a few kets and a share of white noise."""
