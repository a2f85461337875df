"""From the sections' templates and values to the PDF."""
