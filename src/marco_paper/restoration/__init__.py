"""`marco.deblur` on photographs, beside the paper's model."""
