format_version: 1
inputs: [pulses.npz]
seed: 0
input: {channel: null, swath: null, burst: null, annotation: null, pulses: null, rows: null, columns: null, sign: null, elevation: null,
  variable: null, parts: null, frequencies: null, frequency_unit: null, frequency_axis: null, angles: null, angle_unit: degrees,
  positions: null, spacing: null, band_width: null, band_center: null, band_drift: null, band_window: null}
grid: {shape: 12, spacing: 0.25, center: null}
region_of_interest: auto
model: auto
device: auto
dtype: complex64
backend: auto
method: {name: point, weight: clutter, noise: null, iterations: 100, tolerance: 0.001, normalize: true, p: 0.8, epsilon: 1.0e-10,
  step_size: 1.0, inner_iterations: 3, solver: auto}
subapertures: {width: null, overlap: 0.0}
tiles: {size: null, overlap: 48}
frequency_fraction: 1.0
margin: true
equalize: true
autofocus: false
weights: null
export: []
db_range: null
hidden_share: 0.0
