"""Reading the files that laboratories have, one format to a file."""
