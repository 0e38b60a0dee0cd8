# @package _global_
# Two points over each other, from eight passes and from a stack of eight images.
defaults:
  - /run
  - _self_

device: auto
separations: [0.4, 0.6, 1.0, 1.5] # in height resolutions
snr: 10 # dB per sample
draws: 20
