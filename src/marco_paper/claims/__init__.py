"""Every claim of the paper, the rule that judges it, and the errata."""
