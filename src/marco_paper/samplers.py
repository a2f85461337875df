"""How the study shows its samplers."""

from marco_paper.sampler_names import BATCHED, FAST
from marco_paper.sampler_names import SAMPLERS as SAMPLERS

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
