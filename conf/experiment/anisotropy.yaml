# @package _global_
# Varshney, Çetin, Fisher and Willsky: Joint image formation and anisotropy characterization in wide-angle SAR.
# The poster gives neither the band nor the noise.
defaults:
  - /run
  - _self_

device: auto
scenes: 10 # the figures show the first
alpha: 1.0 # the first example's α and k, in the poster's literal objective
k: 0.1
first: { scatterers: 4, angles: 50, span: 98, frequencies: 9, bandwidth: 1.0e+9, pulse: rectangular, snr: 20 }
second: { scatterers: 7, angles: 1541, span: 110, frequencies: 32, bandwidth: 0.5e+9, pulse: raised_triangle, snr: 30 }
