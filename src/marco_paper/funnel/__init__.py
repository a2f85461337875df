"""The experiments on Neal's funnel."""
