"""The samplers that the study compares, and how it shows them."""

SAMPLERS = ("joint", "oneblock", "marco")
# One-block with its x drawn afterwards, as MarCo's are: the same draws in less time.
BATCHED = "oneblock_batched"

LABELS = {
    "joint": "JointMH",
    "oneblock": "OneBlockMH",
    "marco": "MarCo",
    BATCHED: "OneBlockMH, batched",
}
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = {"joint": "#0072B2", "oneblock": "#009E73", "marco": "#D55E00", BATCHED: "#7FCEB9"}

RHAT_LIMIT = 1.01
