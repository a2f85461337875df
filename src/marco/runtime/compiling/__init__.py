"""Programs that are keyed by their code, and the options of their compiler."""
