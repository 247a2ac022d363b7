"""Keeping an output over the years: its catalogue, and deleting what is old. Neither needs Prefect."""
