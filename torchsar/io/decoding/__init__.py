"""What several readers share in turning stored values into complex pixels."""
