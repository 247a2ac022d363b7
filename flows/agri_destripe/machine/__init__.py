"""What the machine and its file systems demand: limits on waiting, and owners of files."""
