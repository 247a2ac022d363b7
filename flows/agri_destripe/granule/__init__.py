"""One granule's way from its inbox to publication, without Prefect: `pipeline` puts the steps in order."""
