format_version: 3
inputs: []
seed: 0
model: auto
device: auto
dtype: complex64
backend: auto
equalize: true
frequency_fraction: 1.0
autofocus: false
region_of_interest: auto
margin: true
subapertures: {width: null, overlap: 0.0}
tiles: {size: null, overlap: 48, memory: 2.0}
method: {name: region, tune: false, weight: scene, noise: null, iterations: 5, tolerance: 0.003, normalize: true, p: 1.0,
  epsilon: 1.0e-06, step_size: 1.0, inner_iterations: 3, region_weight: scene, solver: polar}
grid: {shape: 24, spacing: null, center: null}
input: {kind: null, channel_axis: null, channel: null, swath: null, burst: null, annotation: null, pulses: null, rows: null,
  columns: null, sign: null, elevation: null, variable: null, parts: null, frequencies: null, frequency_unit: null, frequency_axis: null,
  angles: null, angle_unit: degrees, positions: null, spacing: null, band_width: null, band_center: null, band_drift: null,
  band_window: null}
weights: null
prior: null
export: []
hidden_share: 0.0
db_range: null
scene:
  aperture:
    center_frequency: 10000000000.0
    bandwidth: 500000000.0
    azimuth: [-1.5, 1.5]
    elevation: 30.0
    pulses: 96
    frequencies: 96
  points:
  - [-8.13, 7.42, 1.0]
  - [-7.31, 7.58, 0.8]
  - [6.27, 8.91, 0.5]
  - [9.64, -3.18, 0.25]
  - [0.11, 0.07, 0.7]
  - [0.23, 0.81, 0.6]
  - [-3.52, -9.77, 0.12]
  - [-10.48, -2.36, 0.06]
  regions: []
  snr: 15.0
  missing_pulses: 0.25
  missing_bands:
  - [10050000000.0, 10100000000.0]
