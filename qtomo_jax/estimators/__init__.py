"""Estimators, one method to a file, and `estimate`, which runs any of them on a batch."""
