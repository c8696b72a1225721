"""A finished analysis as text, as a picture, as a page and as a file."""
