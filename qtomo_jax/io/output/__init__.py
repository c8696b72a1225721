"""What results are written with."""
