"""What the chapters draw and display with. It changes with the book, and is not installed."""
