"""`log_likelihood="groups"`, from the traced density alone, so that it serves every route."""
