"""What each result was made from."""

from marco_paper.recipes._recipes import as_made, records, take

__all__ = ["as_made", "records", "take"]
