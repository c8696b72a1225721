"""Bytes on disk: bounded reads, atomic writes and archives of arrays. No physics."""
