"""The last steps, from product to product: calibration and geocoding."""
