"""The routine analysis of an experiment, as the command line reports it. Private."""
