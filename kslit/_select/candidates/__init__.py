"""What may act beside the pair force. Each module is a candidate of `search`."""
