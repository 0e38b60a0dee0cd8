# @package _global_
# Solvers trained at a fixed depth, against their best constant settings.
# Phase history on the command line is used instead: a solver learns from half its pulses, without ground truth.
defaults:
  - /run
  - /train: default
  - _self_

device: auto
iterations: 8
solvers: [irls, admm, dedr, joint]
sweep: 60 # constant settings tried for each, on the validation scenes
polish: 60 # gradient steps on the best of them
test_scenes: 64
grid: { shape: [768, 768], spacing: 0.2 } # for a file
file_steps: 40
train:
  steps: 150
  validate_every: 150
