# @package _global_
# How near method.tune=true comes to the best of a grid that has seen the truth, on simulated scenes.
defaults:
  - /run
  - _self_

device: auto
methods: [point, region, dictionary, fused_lasso, joint, anisotropy, dedr]
snr: [0, 12, 23, 35] # dB per sample
kept: [all, half the samples, half the pulses] # a new scene for each of these at each SNR
size: 32 # pixels on each side; twice that for dedr
grids:
  point: { weight: &sparse [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3], p: [0.5, 0.8, 1.0] }
  joint: { weight: *sparse, p: [0.5, 0.8, 1.0] }
  region: { weight: &flat [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1], region_weight: *flat, p: [0.6, 1.0] }
  dictionary: { weight: *flat, p: [0.6, 1.0] }
  fused_lasso: { weight: [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3], fusion_weight: *flat }
  anisotropy: { weight: [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0], p: [0.1, 0.5] }
  dedr: { weight: [0.1, 0.18, 0.3, 0.55, 1.0, 1.8, 3.0, 6.0] }
