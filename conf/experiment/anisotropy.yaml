# @package _global_
# Varshney, Çetin, Fisher and Willsky: Joint image formation and anisotropy characterization in wide-angle SAR.
# The poster gives neither the band nor the noise.
defaults:
  - /run
  - _self_

device: auto
scenes: 10 # the figures show the first
tuning_scenes: 3
weights: [0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3] # from which each baseline gets its best
kinds: [atoms, flat plates, bent plates] # of responses
alpha: 1.0 # the first example's α and k, in the poster's literal objective
k: 0.1
first: { scatterers: 4, angles: 50, span: 98, frequencies: 9, bandwidth: 1.0e+9, pulse: rectangular, snr: 20 }
second: { scatterers: 7, angles: 1541, span: 110, frequencies: 32, bandwidth: 0.5e+9, pulse: raised_triangle, snr: 30 }
