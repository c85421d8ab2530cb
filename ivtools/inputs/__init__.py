"""From a formula, a file or arrays to one checked sample."""
