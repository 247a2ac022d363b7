"""The state of the service, worked out from the ledger alone."""
