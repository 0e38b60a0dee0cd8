# @package _global_
# How near weight=auto comes to the best weight, on simulated scenes.
# Phase history on the command line is used instead: half its pulses predict the other half.
defaults:
  - /run
  - _self_

device: auto
scenes: 20 # spread evenly over the range of SNR
snr: [5, 40] # dB per sample
size: 48
methods: [point, region, dictionary, fused_lasso, dedr, joint]
weights_tried: 15 # for the best, within a factor of 30 around the one chosen
grid: { shape: [768, 768], spacing: 0.2 } # for a file
