# @package _global_
# Raw stripmap echoes: the focus of points, and sparse scenes with pulses missing.
defaults:
  - /run
  - _self_

device: auto
radars: [airborne, satellite]
squints: [0, 3.3, -5.5] # the Doppler centroid, in PRFs
size: 64 # pixels on each side of a sparse scene
snr: 10 # dB per sample
missing_pulses: [0, 0.5, 0.75]
scenes: 4
