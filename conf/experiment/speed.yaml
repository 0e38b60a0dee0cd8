# @package _global_
# Every method at its defaults, and a training step, timed on a device and on the CPU.
defaults:
  - /run
  - _self_

device: auto
size: 128 # pixels on each side of the simulated scene
methods: null # such as [point,learned,training]; null for all
batch_size: 8 # of the training step
rounds: 3 # each time is the median of so many, after one run that is not timed
