"""The semi-blind deblurring experiment."""
