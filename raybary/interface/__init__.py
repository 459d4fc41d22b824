"""What users call and get: the functions, the command, cluster jobs, results and reports."""
