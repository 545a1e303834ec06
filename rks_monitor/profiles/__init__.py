"""What is stored of each period, and a history of such periods."""
