# Point scatterers around a rough patch, seen at X band with gaps in the aperture and the band.
aperture: # the arguments of torchsar.simulation.circular_aperture
  center_frequency: 10.0e+9
  bandwidth: 500.0e+6
  azimuth: [-1.5, 1.5]
  elevation: 30.0
  pulses: 96
  frequencies: 96
points: # [x, y, amplitude]
  - [-8.13, 7.42, 1.0]
  - [-7.31, 7.58, 0.8]
  - [6.27, 8.91, 0.5]
  - [9.64, -3.18, 0.25]
  - [0.11, 0.07, 0.7]
  - [0.23, 0.81, 0.6]
  - [-3.52, -9.77, 0.12]
  - [-10.48, -2.36, 0.06]
regions:
  - { x: [2.0, 6.5], y: [-9.0, -7.0], magnitude: 0.06, count: 250 }
snr: 15.0 # dB per sample; null for no noise
missing_pulses: 0.25
missing_bands: [[10.05e+9, 10.1e+9]]
