"""What we are measured against. Each program prints `COUNT SECONDS` lines as it goes."""
