"""The quadrature route: independent groups of up to three effects are integrated one by one."""
