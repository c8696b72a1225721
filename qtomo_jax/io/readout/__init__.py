"""Readout calibrations."""
