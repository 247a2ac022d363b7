"""Reprocessing campaigns, without Prefect: what one selects, how it resumes, and its report."""
