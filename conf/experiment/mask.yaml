# @package _global_
# Which pulses to send: a mask learned through an unrolled solver, against random, even and contiguous ones.
defaults:
  - /run
  - _self_

device: auto
size: 32 # pixels on each side
pulses: 64 # to choose from; `size` of them would just sample the scene
kept: 14
snr: 20 # dB per sample
iterations: 10
steps: 300
batch_size: 16
random_masks: 16
test_scenes: 128
