format_version: 1
inputs: [pulses.npz]
seed: 0
region_of_interest: auto
model: auto
device: auto
dtype: complex64
backend: auto
input: {channel: null, swath: null, burst: null, annotation: null, pulses: null, rows: null, columns: null, sign: null, elevation: null,
  variable: null, parts: null, frequencies: null, frequency_unit: null, frequency_axis: null, angles: null, angle_unit: degrees,
  positions: null, spacing: null, band_width: null, band_center: null, band_drift: null, band_window: null}
method: {name: point, weight: clutter, noise: null, iterations: 3, tolerance: null, normalize: true, p: 0.8, epsilon: 1.0e-10,
  step_size: 1.0, inner_iterations: 3, solver: auto}
grid: {shape: 12, spacing: 0.25, center: null}
data:
  scene: points
  size: 32
  snr: [10, 25]
  missing_pulses: 0.3
train: {steps: 2, batch_size: 1, learning_rate: 0.1, network_learning_rate: 0.003, loss: null, hidden_share: 0.25, learn: null,
  per_iteration: true, prior: method, gradient: unrolled, validate_every: 10, examples: 1, crop: 64, optimizer: adam, simulated_share: 0}
