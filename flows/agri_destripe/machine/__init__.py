"""What the machine and its file systems demand: limits on waiting, owners of files, and where Windows differs."""
