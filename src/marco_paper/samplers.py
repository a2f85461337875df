"""The samplers that the study compares, and how it shows them."""

SAMPLERS = ("joint", "oneblock", "marco")
# One-block with its x drawn afterwards, as MarCo's are: the same draws in less time.
BATCHED = "oneblock_batched"
# MarCo's chain on y alone, with the kernel that the library chooses in place of the paper's MALA.
FAST = "marco_auto"

LABELS = {
    "joint": "JointMH",
    "oneblock": "OneBlockMH",
    "marco": "MarCo",
    BATCHED: "OneBlockMH, batched",
    FAST: "MarCo, auto",
}
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = {
    "joint": "#0072B2",
    "oneblock": "#009E73",
    "marco": "#D55E00",
    BATCHED: "#7FCEB9",
    FAST: "#7B3294",
}

RHAT_LIMIT = 1.01
