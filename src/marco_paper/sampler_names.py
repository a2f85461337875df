"""The samplers that the study compares. Their look is apart, so that a new one samples nothing."""

SAMPLERS = ("joint", "oneblock", "marco")
# One-block with its x drawn afterwards, as MarCo's are: the same draws in less time.
BATCHED = "oneblock_batched"
# MarCo's chain on y alone, with the kernel that the library chooses in place of the paper's MALA.
FAST = "marco_auto"
