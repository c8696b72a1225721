"""What the labels of any container mean, and the `Data` that they make."""
