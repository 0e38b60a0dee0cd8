"""What every layer uses: errors, settings, parameters, memory, processes and small tensor helpers."""
