"""What the library returns: estimates, test results, sets, the report, its tables and plots."""
