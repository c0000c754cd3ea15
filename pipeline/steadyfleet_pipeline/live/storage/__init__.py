"""What our topics hold, and how it is read back."""
