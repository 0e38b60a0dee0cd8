format_version: 1
inputs: []
seed: 0
region_of_interest: auto
model: auto
device: auto
dtype: complex64
backend: auto
input: {channel: null, swath: null, burst: null, annotation: null, pulses: null, rows: null, columns: null, sign: null, elevation: null,
  variable: null, parts: null, frequencies: null, frequency_unit: null, frequency_axis: null, angles: null, angle_unit: degrees,
  positions: null, spacing: null, band_width: null, band_center: null, band_drift: null, band_window: null}
method: {name: dedr, weight: 0.75, noise: null, iterations: 2, tolerance: null, normalize: true, looks: false, l2_weight: 0.01,
  threshold: 0.0, point_contrast: 11.0, loading: 0.02, variant: full, inner_iterations: 40, metric_iterations: 100}
grid: {shape: null, spacing: null, center: null}
data:
  scene: speckle
  size: 16
  snr: [5, 20]
  missing_pulses: 0
train: {steps: 2, batch_size: 1, learning_rate: 0.1, network_learning_rate: 0.003, loss: null, hidden_share: 0.25, learn: null,
  per_iteration: true, prior: method, gradient: unrolled, validate_every: 10, examples: 1, crop: 64, optimizer: adam, simulated_share: 0}
