"""The report: which methods suit a design, their results, and what to make of them."""
