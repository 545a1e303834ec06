"""What a batch is compared with: versions, rolling windows and accepted changes."""
