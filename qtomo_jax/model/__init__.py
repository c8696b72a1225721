"""Counts and their statistics: data sets, likelihoods, simulation and enumeration."""
