"""Whether two output folders agree."""
