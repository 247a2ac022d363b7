"""Live ingest, without Prefect: finding new granules in an inbox and running each once."""
