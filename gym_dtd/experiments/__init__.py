"""Replicated runs, the paper's studies, workload studies, and their figures."""
