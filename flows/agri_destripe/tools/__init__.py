"""What the commands `compare` and `simulate` do. The service needs neither."""
