"""The study: experiments, stored runs, tables, figures, theory and claims."""
